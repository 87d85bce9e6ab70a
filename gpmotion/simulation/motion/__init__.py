"""How the subject moves.

Begin at ``breathing.py``, which gives the waveforms over time, and ``deformation.py``, which turns them into
displacements. ``body.py`` adds the heartbeat, the bowel and the other effects of a living body.
"""
