"""Readers, the checked Dataset, normalisation, projection and example data."""
