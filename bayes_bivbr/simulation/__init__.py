"""Exact and conditional simulation of Brown-Resnick processes, as compiled kernels."""
