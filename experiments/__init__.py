"""The paper's experiments, and the library's benchmarks."""
