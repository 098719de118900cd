"""The reconstructor's requests to object servers, and how long it waits for each."""
