"""One node: its requests, with their retries and metering, and the threads that make them."""
