"""Ways to make a target: from a function, a picture, data or a model, and the gallery."""
