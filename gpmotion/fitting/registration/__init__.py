"""The tools that align images, which training and updating share.

``demons.py`` registers one pair of images, as the paper does. For all bins at once, begin with ``flow.py``,
which measures the optical flow that a model leaves. ``layers.py`` fits two smooth layers to that flow,
``sliding.py`` finds the surface between them, and ``detail.py`` adds the short waves and gives the error.
"""
