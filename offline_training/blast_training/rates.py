"""What a count of false alarms says of their rate: none in T hours supports three per T."""

from scipy.special import gammaincinv

CONFIDENCE = 0.95


def rate_bounds(count: int, hours: float) -> tuple[float, float]:
    """The lower and the upper one-sided bound on a Poisson rate."""
    lower = gammaincinv(count, 1 - CONFIDENCE) if count else 0.0
    return float(lower / hours), float(gammaincinv(count + 1, CONFIDENCE) / hours)
