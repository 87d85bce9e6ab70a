"""The HDF5 files that pass between the stages."""
