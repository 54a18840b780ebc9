"""The case in time: the stepper, its two schemes, and their PETSc solvers. Nothing here knows a file."""
