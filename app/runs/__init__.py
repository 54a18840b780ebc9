"""A run from start to finish: its folder, its checkpoints, and the loop that feeds the writers."""
