"""`refit`: training again with footage that operators reviewed, and comparing the new bundle with the old."""
