"""From a density in 1 to 3 dimensions to a table of its blurred forms."""
