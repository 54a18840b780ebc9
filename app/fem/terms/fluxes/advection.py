"""J = g v."""

import ufl

from fracrd.fem.forms.translation import Expr
from fracrd.fem.forms.variables import Variables
from fracrd.fem.terms.flux import Flux


class Advection(Flux):
    key = "velocity"

    def drift(self, at: Variables) -> Expr:
        return ufl.as_vector([at.value(component) for component in self.coefficient])


class SolvedTaxis(Advection):
    """Taxis along the gradient of a species that is solved for good is a given drift."""

    key = "solved_taxis"
