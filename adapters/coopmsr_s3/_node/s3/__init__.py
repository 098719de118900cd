"""A Bucket on an S3 server: its signed requests, and what the answers mean."""
