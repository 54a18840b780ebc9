"""The fractional Laplacian, and the term of a species that it moves."""
