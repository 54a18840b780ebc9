"""A case on its mesh, joined to a stepper. Nothing here writes a file."""
