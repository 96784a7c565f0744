"""The pool's size and peak, and fixed limits on them. They need no training. No I/O."""
