"""Random histories of commands and faults, checked against a reference model."""
