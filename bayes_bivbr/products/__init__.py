"""From members and fits to answers: chances over areas, losses, return levels and effects."""
