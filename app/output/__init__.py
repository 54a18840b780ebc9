"""Observers of an integration, which save its states to files or to memory; and `Results`, to read them."""
