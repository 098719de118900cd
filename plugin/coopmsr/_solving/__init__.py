"""From a shape and its erasures to kernel calls.

`choice` picks a `scheme` from those that `axes` and `mesh` offer. A scheme names a `selection` of
each helper's symbols, and compiles the `program` that turns them into the lost shards.
`one_symbol` finds a single lost symbol, for a short range.
"""
