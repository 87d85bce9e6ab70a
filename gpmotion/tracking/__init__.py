"""The causal path from one navigator triplet to an estimate and its verdict."""
