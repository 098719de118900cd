"""`coopmsr demo`, and the throwaway server that the tests and benchmarks also use."""
