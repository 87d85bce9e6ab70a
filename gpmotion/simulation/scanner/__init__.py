"""From a moving subject to k-space samples.

Begin at ``readouts.py``. It takes the spokes of ``sequence.py``, has ``renderer.py`` draw the subject as the
coils see it, and transforms the images. ``hardware.py`` and ``receiver.py`` add the scanner's imperfections.
"""
