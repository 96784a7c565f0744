"""Judging bundles and baselines on recordings whose state is known."""
