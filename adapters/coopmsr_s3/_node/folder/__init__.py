"""A node that is a folder: an index of names and small bodies, and a file for each large body.

See docs/formats.md for what is on the disk, and docs/folder-nodes.md for what it promises.
"""
