"""The subject at rest.

Begin at ``canvas.py``, which defines an ``Anatomy``. ``torso.py`` draws one, and ``volume.py`` makes one from
a CT or MR volume.
"""
