"""Coordinates in which a density is easier, proposed from draws of it."""
