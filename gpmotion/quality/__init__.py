"""Rejection, its calibration and error statistics."""
