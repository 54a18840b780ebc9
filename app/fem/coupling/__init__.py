"""A model with several compartments: their problems, joined through their guests."""
