"""The `activejax` command: a thin shell over the library."""
