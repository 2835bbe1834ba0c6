"""A stand-in for a log-density above three dimensions, checked against it."""
