"""The record of each build, and the verdicts on it. It lives in a file of its own, apart from the outbox."""
