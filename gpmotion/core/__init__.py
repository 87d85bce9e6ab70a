"""What every other package shares: geometry, errors, reasons, configuration and the plain records."""
