"""Writes a range of an object: what to fetch ahead of its destination, and in how much memory."""
