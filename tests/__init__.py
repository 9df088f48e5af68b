"""The tests, with the oracle and the systems that the benchmarks share."""
