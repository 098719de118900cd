"""gc: a pure plan for each key, and what gathers its facts and carries it out."""
