"""PETSc's linear solvers: which one suits a matrix, on which ranks, and with which of the user's options."""
