"""Pictures of results, and the style that every picture shares."""
