"""put, get and rm of many objects at once."""
