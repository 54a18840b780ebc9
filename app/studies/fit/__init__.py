"""Fitting a case's parameters to measurements."""
