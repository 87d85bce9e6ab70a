"""ISMRMRD files and streams as tidy scans: units, clock, noise and geometry are settled here, once."""
