"""Extreme-value mathematics in NumPy and numba. Imports nothing from the rest of the package."""
