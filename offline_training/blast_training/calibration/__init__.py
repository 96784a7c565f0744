"""Learning the calibrated model from good recordings."""
