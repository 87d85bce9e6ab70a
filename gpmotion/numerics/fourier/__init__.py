"""The multi-coil non-uniform Fourier transform.

Begin at ``nufft.py``, the one operator that other packages use. ``gridding.py`` implements it on the FFT of
``fft.py`` and ``butterflies.py``. If Numba cannot compile those, ``library.py`` implements it with FINUFFT.
"""
