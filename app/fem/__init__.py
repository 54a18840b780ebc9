"""The case in space: DOLFINx's weak forms, and the terms that are built from them. Nothing here steps."""
