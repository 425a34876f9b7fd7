"""Step 1: the GEV margins of observations and forecasts."""
