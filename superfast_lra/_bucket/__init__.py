"""Results, scores and checkpoints at URLs."""
