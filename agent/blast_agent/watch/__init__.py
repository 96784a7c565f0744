"""Which build this is, whether this moment was watched, which incidents are open, and the hold. No I/O."""
