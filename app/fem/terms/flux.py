"""A part J of a species' flux. Its weak form is −∫ J·∇w dx."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import ufl

from fracrd.fem.forms.measures import cell_measure
from fracrd.fem.forms.translation import Expr
from fracrd.fem.forms.variables import Field, Variables
from fracrd.fem.forms.weak_form import WeakForm
from fracrd.fem.space.space import Fields, Space
from fracrd.fem.space.state import State
from fracrd.fem.terms.term import Blocks, Term
from fracrd.model.transport import formulas_in


class FormTerm(Term):
    """A term of one species that is one weak form."""

    form: WeakForm

    def __init__(self, space: Space, row: int, names: Sequence[str]) -> None:
        """`names` are those of all species."""
        self.space = space
        self.row = row
        self.rows = [row]
        self.names = names
        self.species = names[row]

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:  # type: ignore[override]
        return [(self.row, column) for column in self.form.columns]

    @cached_property
    def fixed(self) -> bool:
        """Whether it is one matrix for the whole run, times the species' own g."""
        return self.form.steady and self.form.fields == {Field(self.species, moving=True)}

    def add_residual(self, state: State, residual: Fields) -> None:
        with np.errstate(all="ignore"):  # a trial step may overflow, which the stepper notices
            residual.values[self.row] += self.form.vector(state)

    def add_jacobian(self, state: State, blocks: Blocks) -> None:
        for row, column in self.pairs:
            if (row, column) in blocks:
                self.form.add_jacobian(blocks[row, column], state, column)


class Flux(FormTerm):
    """A subclass names its `key` of the case, and gives a `drift` b, a `diffusivity` d or the whole `flux`.

    `coefficient` is that key's value: a formula, a tuple of them, or a table of them by species.
    """

    key: ClassVar[str]
    steady = False  # whether the species is
    kinds: ClassVar[dict[str, type["Flux"]]] = {}  # by their keys

    def __init_subclass__(cls) -> None:
        Flux.kinds[cls.key] = cls

    def __init__(self, space: Space, row: int, names: Sequence[str], coefficient: Any) -> None:
        super().__init__(space, row, names)
        self.coefficient = coefficient
        self.formulas = formulas_in(coefficient)

    def drift(self, at: Variables) -> Expr:
        """The velocity at which the flux carries the species' g. Outflow sides and the penalty use it too."""
        return ufl.zero(at.axes)

    def diffusivity(self, at: Variables) -> Expr:
        """A tensor. The penalty acts only where it is too small for the drift."""
        return ufl.zero(at.axes, at.axes)

    def flux(self, at: Variables) -> Expr:
        g = at.g(self.species)
        return g * self.drift(at) - self.diffusivity(at) * ufl.grad(g)

    def hidden_drifts(self, at: Variables) -> list[Expr]:
        """Velocities at which the flux carries a disturbance of the species, though they are no `drift`."""
        return []

    @property
    def carries(self) -> bool:
        """Whether it has a drift, hidden or not."""
        return type(self).drift is not Flux.drift

    @property
    def shape(self) -> Hashable:
        """All that the flux's form depends on, apart from its formulas."""
        partners = tuple(self.coefficient) if isinstance(self.coefficient, Mapping) else ()
        return type(self), self.species, isinstance(self.coefficient, tuple), partners, self.steady

    @cached_property
    def form(self) -> WeakForm:  # type: ignore[override]
        def integrand(at: Variables) -> Expr:
            return -ufl.dot(self.flux(at), ufl.grad(at.test))

        return WeakForm(cell_measure(self.space), integrand, self.shape, self.formulas, self.names)
