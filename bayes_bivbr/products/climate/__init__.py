"""What a fit says with no forecast at hand: return levels, return periods, and fields."""
