"""Which nodes should hold each key, and the steps that get there. No I/O. See docs/pools.md."""
