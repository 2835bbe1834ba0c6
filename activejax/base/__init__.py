"""Small shared tools, which know nothing of targets or particles."""
