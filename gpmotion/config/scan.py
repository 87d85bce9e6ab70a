"""The ``[scan]`` table: what a raw file does not say, or says wrongly."""

from gpmotion.config.section import Section


class ScanOptions(Section):
    """Overrides for the reader. An unset key is taken from the file."""
