"""Potentials as pixel frames for a laboratory, and what they do when played back."""
