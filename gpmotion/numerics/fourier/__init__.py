"""The multi-coil non-uniform Fourier transform. Begin at ``nufft.py``."""
