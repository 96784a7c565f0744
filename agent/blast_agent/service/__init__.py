"""The live service: settings, recipes, the main loop and what it keeps on disk."""
