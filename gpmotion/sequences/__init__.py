"""One module for each pulse sequence: how it is recognised, its dynamics, and its spokes' density."""
