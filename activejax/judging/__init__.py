"""How far samples are from a target."""
