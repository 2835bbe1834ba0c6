"""Protocols within an apparatus's limits, found by optimising through the simulation."""
