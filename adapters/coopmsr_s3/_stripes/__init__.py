"""Reading one stripe, for a get or a repair."""
