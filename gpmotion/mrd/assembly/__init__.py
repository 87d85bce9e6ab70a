"""From single readouts to dynamics and imaging spokes.

Begin at ``assembler.py``, which files and live streams both go through. ``spokes.py`` makes a training scan's
imaging spokes ready for reconstruction.
"""
