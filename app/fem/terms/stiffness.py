"""Diffusion that is the same at all times, with one number at each place: K = ∫ d ∇u·∇w dx.

Nearly every case has it, so it has forms of its own, which do not depend on the case.
"""

import numpy as np
import ufl
from petsc4py import PETSc

from fracrd.expressions.formula import Formula
from fracrd.fem.forms.measures import flux_degree
from fracrd.fem.space.forms import assemble
from fracrd.fem.space.points import Evaluator, Nodes
from fracrd.fem.space.quadrature import Quadrature, exact_degree
from fracrd.fem.space.space import Space


class Stiffness:
    def __init__(self, space: Space, diffusivity: Formula, as_fluxes: bool = False) -> None:
        """A flow has no false sources only if its head is integrated `as_fluxes` are, at the same points."""
        self._space = space
        self._factor = 1.0
        if diffusivity.constant is not None and not as_fluxes:
            self._form = space.cached("stiffness form", lambda: space.compile(_gradients(space) * ufl.dx))
            self._factor = diffusivity.constant
            return
        # At quadrature points, not nodes, so that a jump along cell edges stays sharp.
        rule = Quadrature(
            space, flux_degree(space) - exact_degree(space, 0) if as_fluxes else 2 * space.degree
        )
        (values,), (nodal,) = (Evaluator([diffusivity.tree], (), places)() for places in (rule, Nodes(space)))
        space.require(np.isfinite(values), rule.points, "is not finite")
        space.require(values >= 0, rule.points, "is negative")
        space.require(~(nodal < -1e-12 * values.max(initial=0)), space.points, "is negative")
        rule.fill(values)
        self._form = space.compile(rule.coefficient * _gradients(space) * rule.dx)

    def matrix(self) -> PETSc.Mat:
        """K, newly assembled."""
        matrix = assemble(self._form, like=self._space.mass)
        matrix.scale(self._factor)
        return matrix


def _gradients(space: Space) -> ufl.core.expr.Expr:
    return space.volume * ufl.dot(ufl.grad(space.trial), ufl.grad(space.test))
