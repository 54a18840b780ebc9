"""Plain diffusion, with a diffusivity that depends on the place alone: K = ∫ d ∇u·∇w dx."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fracrd.expressions.formula import Formula
from fracrd.fem.forms import assemble
from fracrd.fem.points import Evaluator, Nodes
from fracrd.fem.quadrature import Quadrature
from fracrd.fem.space import Space


class Diffusion:
    def __init__(self, space: Space, diffusivity: Formula) -> None:
        self._space = space
        gradients = space.volume * ufl.dot(ufl.grad(space.trial), ufl.grad(space.test))
        if diffusivity.constant is not None:
            self._form = space.compile(fem.Constant(space.mesh, diffusivity.constant) * gradients * ufl.dx)
            return
        # At quadrature points, not nodes, so that a jump along cell edges stays sharp.
        rule = Quadrature(space, 2 * space.degree)
        (values,), (nodal,) = (Evaluator([diffusivity.tree], (), places)() for places in (rule, Nodes(space)))
        space.require(np.isfinite(values), rule.points, "is not finite")
        space.require(values >= 0, rule.points, "is negative")
        space.require(~(nodal < -1e-12 * values.max(initial=0)), space.points, "is negative")
        rule.fill(values)
        self._form = space.compile(rule.coefficient * gradients * rule.dx)

    def stiffness(self) -> PETSc.Mat:
        """K, newly assembled."""
        return assemble(self._form)

    def matrix(self, mass: float, stiffness: float) -> PETSc.Mat:
        """mass·M + stiffness·K, newly assembled. It is needed too rarely for K to be worth storing."""
        matrix = assemble(self._form)
        matrix.scale(stiffness)
        matrix.axpy(mass, self._space.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return matrix
