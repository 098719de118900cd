"""rebalance: agrees on each next layout, announces it, and fills the places that it changes."""
