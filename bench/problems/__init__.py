"""Test problems, each defined once for the notebooks, the tests and the benchmarks."""
