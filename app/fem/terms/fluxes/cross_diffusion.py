"""J = −Σ_w e_w ∇g_w. In a steady species' equation nothing jumps, so there it acts on u_w."""

import ufl

from fracrd.fem.forms.translation import Expr
from fracrd.fem.forms.variables import Variables
from fracrd.fem.terms.flux import Flux


class CrossDiffusion(Flux):
    key = "cross_diffusion"

    def flux(self, at: Variables) -> Expr:
        field = at.u if self.steady else at.g
        return -sum(at.value(e) * ufl.grad(field(w)) for w, e in self.coefficient.items())

    def hidden_drifts(self, at: Variables) -> list[Expr]:
        """An e_w that depends on the species itself is taxis in all but name."""
        return [
            -at.slope(at.value(e), self.species) * ufl.grad(at.u(w))
            for w, e in self.coefficient.items()
            if self.species in e.names
        ]

    @property
    def carries(self) -> bool:
        return any(self.species in formula.names for formula in self.formulas)
