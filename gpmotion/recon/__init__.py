"""Coil maps and L1-ESPIRiT reconstruction, through BART or the built-in engine."""
