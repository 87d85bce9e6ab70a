"""Where in k-space each sample lies, in cycles per millimetre.

For a stored trajectory, begin at ``trajectory_unit.py``. For a scan without one, begin at
``supplied_trajectory.py``, which gives it the trajectory that the configuration names.
"""
