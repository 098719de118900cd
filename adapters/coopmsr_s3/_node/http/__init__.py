"""HTTP to one endpoint. It knows nothing of S3's requests."""
