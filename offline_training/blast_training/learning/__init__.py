"""Fitting a bundle of format 3: the agent's own filters, run over the references, and the DGMRF of the noise."""
