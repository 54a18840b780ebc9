"""Random valid cases that mix all features, and what must hold of them without an exact answer."""
