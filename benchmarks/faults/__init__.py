"""The parts of `benchmarks.fault_injection`."""
