"""Confidence bounds on a false-alarm rate, from a count of alarms and the time watched."""

from scipy.special import gammaincinv

CONFIDENCE = 0.95


def rate_bounds(count: int, hours: float) -> tuple[float, float]:
    """The lower and the upper bound on a Poisson rate, per hour, each one-sided at `CONFIDENCE`."""
    lower = gammaincinv(count, 1 - CONFIDENCE) if count else 0.0
    return float(lower / hours), float(gammaincinv(count + 1, CONFIDENCE) / hours)
