"""From data to a Fit, and the Fit's file."""
