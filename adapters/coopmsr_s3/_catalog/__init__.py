"""All the nodes together: who answers, what they list, and which version of a key counts."""
