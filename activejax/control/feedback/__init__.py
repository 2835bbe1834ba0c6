"""Correct a held frame from what a camera sees."""
