"""ISMRMRD files and streams as tidy scans: units, clock, noise and geometry are settled here, once.

Begin at ``reader.py``, which reads a file for training or for tracking. ``training_scan.py`` leads a training
scan through ``io``, ``trajectory``, ``checks`` and ``assembly``. ``recent.py`` keeps the latest readouts of a
running scan, ``description.py`` serves ``inspect``, and ``convert`` reads the formats that are not ISMRMRD.
"""
