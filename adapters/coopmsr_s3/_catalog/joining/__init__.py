"""How nodes come into a store: by init, as replacements, or with another config."""
