"""Reading and writing. Nothing here uses pickle, and every file appears whole or not at all."""
