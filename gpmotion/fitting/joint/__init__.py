"""The default motion model: one fit of all bins' fields, the choice of its modes, and their uncertainty.

Begin with ``refinement.py``, which fits the fields of breathing. ``candidates.py`` then fits a field to every
other signal, from the images of ``residuals.py``. ``selection.py`` keeps those that stand clear of noise, and
adds up the model's error.
"""
