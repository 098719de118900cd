"""put, get, rm and ls."""
