"""The deep Gaussian Markov random field (DGMRF) prior on images."""
