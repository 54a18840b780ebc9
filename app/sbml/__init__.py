"""SBML models as cases of well-mixed pools. What a case cannot state is refused by name."""
