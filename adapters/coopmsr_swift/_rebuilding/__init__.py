"""The reconstructor: find the helpers, read a plan from them, and deliver the archives."""
