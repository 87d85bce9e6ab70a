"""From navigator readouts to projections, surrogates, bins and GP inputs."""
