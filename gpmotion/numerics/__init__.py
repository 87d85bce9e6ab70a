"""Compiled loops, transforms, interpolation and threads. Knows nothing of MRI or of files."""
