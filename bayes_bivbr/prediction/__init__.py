"""From a fitted model and a forecast to members."""
