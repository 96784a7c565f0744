"""The cases of `benchmarks/detection.py`."""
