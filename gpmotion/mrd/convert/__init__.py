"""Readers of raw data that are not ISMRMRD, for ``gpmotion convert``: one file for each family of formats."""
