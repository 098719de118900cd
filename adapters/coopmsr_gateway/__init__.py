"""An S3 server in front of a store. It uses only the public API of `coopmsr_s3`."""
