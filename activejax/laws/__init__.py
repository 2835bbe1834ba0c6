"""Methods: how particles start, and what acts on them. One file for each force law or baseline."""
