"""What the projected law needs besides its weights: pilots that find its local potential, and its check."""
