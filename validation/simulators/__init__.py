"""Data with a known truth, for the studies, the benchmarks and the tests."""
