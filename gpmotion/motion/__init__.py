"""Registration, the low-rank motion model and warping."""
