"""Whether readouts are sound, and whether a scan is what it claims to be.

Begin at ``faults.py``, which judges single readouts. ``trajectory_check.py`` compares a training scan's data
with its trajectory. ``sequence_check.py`` and ``couch.py`` compare a later scan with the training scan.
"""
