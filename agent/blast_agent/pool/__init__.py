"""The pool's size and peak, measured with no training, and the settings of the fixed limits on them. No I/O."""
