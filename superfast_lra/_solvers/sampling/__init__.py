"""Samples of strips: as the answer, checked against itself, or as the start of a pass."""
