"""How good the estimates are: errors against truth, and the checks that need none."""
