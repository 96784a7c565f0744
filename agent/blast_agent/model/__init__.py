"""The detector: NumPy only, no I/O."""
