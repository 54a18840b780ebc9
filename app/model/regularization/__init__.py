"""Rates that are rewritten where they would be singular: at poles, roots, 0/0 and switches."""
