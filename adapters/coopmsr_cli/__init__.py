"""The `coopmsr` command. It has no Python API; see `coopmsr` and `coopmsr_s3`."""
