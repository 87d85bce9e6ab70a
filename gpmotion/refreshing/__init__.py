"""Updating a model while it tracks, from the imaging spokes between the navigators."""
