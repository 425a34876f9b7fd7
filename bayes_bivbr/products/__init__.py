"""From members to answers: quantiles, chances over areas, the risk table and return levels."""
