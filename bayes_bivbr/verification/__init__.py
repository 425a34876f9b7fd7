"""Scores of members and of their rivals, and how they compare."""
