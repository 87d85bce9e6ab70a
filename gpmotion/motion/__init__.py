"""A model's fields, and warping with them."""
