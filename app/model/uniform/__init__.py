"""A model without space: its reactions, and its uniform steady states."""
