"""A subject who breathes through a person's own 4D MRI or 4DCT.

Begin at ``person.py``. ``matching.py`` registers the volumes, and ``morph.py`` moves between them.
"""
