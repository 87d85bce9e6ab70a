"""Correcting a model with a later scan, for ``update`` and for the refreshes of ``infer`` and ``serve``.

Begin with ``updating.py``. It reconstructs the later scan (``later_images.py``), registers it to the model's
reference image (``realignment.py``), and gives tracking a new baseline (``rebasing.py``).
"""
