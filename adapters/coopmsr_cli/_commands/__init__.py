"""The commands that work on a store or on this machine, and the reports that they print."""
