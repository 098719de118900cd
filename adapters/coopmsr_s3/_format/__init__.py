"""The stored format: names, labels and manifests. No I/O. See docs/formats.md."""
