"""Which seeds are for development, and which for reporting.

Reporting seeds come in blocks. A block is spent as soon as a result on it has prompted a change to a detector or to the
simulator: add it to `SPENT` with that change, and `--report` moves on to the next.
"""

from itertools import count

FIRST_REPORTING, BLOCK = 600_000, 100_000
SPENT = {
    600_000: "a blind alarm on a good part led to a change of the rule for untrained settings",
    700_000: "false alarms on good parts led to a change of the gate and the terms after a shutter's freeze",
    800_000: "false alarms with late and early logs led to changes in how the lag is followed",
    900_000: "the calibration led to a change of the odds, and false alarms to changes in how a sparse log is used",
}


def reporting() -> int:
    """The first seed of the first block that is not spent."""
    return next(seed for seed in count(FIRST_REPORTING, BLOCK) if seed not in SPENT)


def role(seed: int) -> str:
    """What results from this seed may be used for."""
    if seed < FIRST_REPORTING:
        return "development"
    return "spent, so for development" if seed - seed % BLOCK in SPENT else "reporting"
