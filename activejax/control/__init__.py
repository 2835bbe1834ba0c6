"""Ways to make a method by fitting it."""
