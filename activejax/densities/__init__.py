"""What a target is, and each form that one can take."""
