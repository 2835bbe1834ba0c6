"""Denoising score matching: from data to a target."""
