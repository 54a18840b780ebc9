"""Moves a system in time. Nothing here knows a mesh, a case or a file."""
