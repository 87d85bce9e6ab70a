"""From single readouts to dynamics and imaging spokes.

Begin at ``assembler.py``, which files and live streams both go through. A training scan then passes
``sorting.py``, ``training_dynamics.py`` and ``spokes.py``, in that order.
"""
