"""Example data: simulated gusts, DWD gusts and US temperatures."""
