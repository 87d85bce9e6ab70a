"""Simulated scans with known motion. Nothing that estimates motion imports this package.

Begin at ``settings.py``, which says what to simulate, and ``subject.py``, which builds a subject from it:
an ``anatomy`` at rest, its ``motion``, and the ``scanner`` that measures it. ``truth.py`` records the motion.
``volumes`` makes the subject from a person's own 4D images instead.
"""
