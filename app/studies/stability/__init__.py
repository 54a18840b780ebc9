"""Whether small waves grow on a uniform steady state, and from which threshold on."""
