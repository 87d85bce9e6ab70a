"""Learning a model from a scan: registration, PCA, the joint fit and its uncertainty."""
