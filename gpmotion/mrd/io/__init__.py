"""Reading and writing ISMRMRD: what the file or the stream itself says.

Begin at ``source.py``, which opens a file as a header (``header.py``) and its readouts (``acquisition.py``).
``clock.py`` gives each readout its time, and ``placement.py`` gives the scan its place in the patient.
"""
