"""Reading and writing one stripe."""
