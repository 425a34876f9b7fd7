"""Files, limits, threads and clusters."""
