"""Gaussian process regression. Knows nothing of MRI."""
