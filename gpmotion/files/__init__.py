"""Atomic writes, and one adapter for each format that is not ISMRMRD."""
