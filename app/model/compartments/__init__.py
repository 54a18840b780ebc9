"""What a species may use of other places, and how that enters its own compartment's equations."""
