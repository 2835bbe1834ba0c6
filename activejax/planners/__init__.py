"""Planners pick the duration, the start and the time grid of a run."""
