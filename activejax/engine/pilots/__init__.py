"""The fit of the projected law on a cloud of pilots, and its check on fresh ones."""
