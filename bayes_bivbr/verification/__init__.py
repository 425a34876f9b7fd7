"""Scores, baselines and their comparison. Knows nothing of PyMC."""
