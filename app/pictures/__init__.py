"""Pictures of saved runs. They read its `Results`, and know nothing of the solver."""
