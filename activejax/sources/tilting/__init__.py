"""A target times a likelihood or a reward."""
