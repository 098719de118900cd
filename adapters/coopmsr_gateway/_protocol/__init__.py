"""S3 on the wire. Nothing here knows the store or the HTTP server."""
