"""S3's operations on a store. Each runs on a thread, and may block."""
