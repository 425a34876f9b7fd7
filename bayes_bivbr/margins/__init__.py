"""The GEV margins of observations and forecasts."""
