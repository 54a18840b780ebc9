"""Saved states: the VTK series and the CSV tables, written and read back. Nothing here knows a scheme."""
