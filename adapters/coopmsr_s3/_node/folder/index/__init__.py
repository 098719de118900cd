"""A folder's names and small bodies, in SQLite."""
