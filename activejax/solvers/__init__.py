"""Solvers take one step, one file for each."""
