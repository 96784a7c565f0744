"""The errors that a user can cause, and mend."""


class InputError(ValueError):
    """Bad input. The message names the file or key, what was wrong with it and the remedy."""


class FrameShapeError(InputError):
    """A frame that is not the size that the bundle was trained on."""
