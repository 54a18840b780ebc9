"""A grid of variants of a case, run side by side."""
