"""The same model, on a store whose nodes come and go."""
