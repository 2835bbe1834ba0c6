"""Writing our own files, and reading them back."""
