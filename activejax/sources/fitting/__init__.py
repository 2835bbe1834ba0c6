"""A surrogate for a log-density above three dimensions, checked against it."""
