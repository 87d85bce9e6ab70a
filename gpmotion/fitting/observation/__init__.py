"""Learning how the readouts depend on breathing, pose and drift, so that tracking can invert it.

Begin with ``learning.py``, which fits the navigators' encoder and the Gaussian processes. ``run_learning.py``
fits the signal model of imaging spokes. ``slow_learning.py`` adds pose and drift: ``slow_modes.py`` makes
their fields, ``drift.py`` is their prior, and ``responses.py`` computes their effect on the navigators.
"""
