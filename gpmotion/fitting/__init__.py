"""Learning a model from a scan. Begin with ``stages/train.py``, which calls the steps in order.

``binned.py`` reconstructs one image for each breathing state. ``fields.py`` turns these into motion fields,
with ``registration/`` alone (the paper's method) or with ``joint/`` (the default). ``observation/`` learns
how the readouts depend on the motion. ``update/`` corrects a finished model with a later scan.
"""
