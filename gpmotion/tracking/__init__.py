"""The causal path from one navigator triplet to one estimate."""
