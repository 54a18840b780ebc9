"""Pictures of saved runs. They read a run's folder, and know nothing of the solver."""
