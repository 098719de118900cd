"""Several processes behind one port.

The supervisor accepts each connection, and passes it to the worker that has fewest. It keeps the
limits on connections and memory, and replaces a worker that ends. It has no thread and opens no
store, so it can fork at any time. A small request involves only its worker.
"""
