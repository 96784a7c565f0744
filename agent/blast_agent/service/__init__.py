"""The live service: the main loop, and what it drives."""
