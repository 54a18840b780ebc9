"""The equation as data: each species' memory, transport, reaction and boundaries. No mesh, no file."""
