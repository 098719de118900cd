"""The nodes together: the layout that they are known to have, and each partition's places."""
