"""Protocols: the projected law, fitted with care and kept."""
