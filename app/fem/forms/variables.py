"""The UFL objects in which a term writes its integrand, and the derivatives of that integrand."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives

from fracrd.expressions.algebra import ZERO, derivative, substitute
from fracrd.expressions.formula import Formula
from fracrd.expressions.gradients import axis_of
from fracrd.expressions.parser import GRADIENTS, species_of
from fracrd.expressions.tree import Node, symbols, walk
from fracrd.fem.forms.measures import Measure
from fracrd.fem.forms.switches import smoothed, spread_of
from fracrd.fem.forms.templates import Templates
from fracrd.fem.forms.translation import Expr, finite_or_zero, to_ufl

# Of a template. The time to compile grows with its size, so a larger one is left to the interpreter.
_MOST_NODES = 150


class Field(NamedTuple):
    """A species' u or, if `moving`, its g."""

    species: str
    moving: bool


class Inputs:
    """The coefficients and constants of some forms, each with what it stands for."""

    def __init__(self, mesh: Mesh, known: Sequence[Expr]) -> None:
        self._mesh = mesh
        self._constants = 0
        self.known = list(known)  # the measure's own
        self.fields: dict[Field, tuple[ufl.Coefficient, ufl.Constant]] = {}  # a field is the sum of the two
        self.uniform: dict[ufl.Constant, str] = {}  # each with the template's symbol
        self.interpreted: dict[ufl.Coefficient, Node] = {}  # templates, evaluated at the measure's points
        self.by_u = self.constant()  # a Jacobian is by_u ∂/∂u + by_g ∂/∂g
        self.by_g = self.constant()

    def constant(self) -> ufl.Constant:
        """UFL orders the terms of a sum by their constants' counts, which so must not differ between runs.

        Those of a measure count up from 0, and these down.
        """
        self._constants += 1
        return ufl.Constant(self._mesh, count=-self._constants)


class Variables:
    """`test` is the test function, and `axes` the number of the mesh's coordinates."""

    def __init__(self, measure: Measure, templates: Templates, species: Sequence[str]) -> None:
        self.space = measure.space
        self.axes = self.space.mesh.geometry.dim
        self.test = ufl.TestFunction(measure.tests)
        self.inputs = Inputs(self.space.mesh, measure.known)
        self._measure = measure
        self._templates = templates
        self._species = species
        # While an integrand is differentiated, each template in the species is a coefficient of its own.
        self._placeholders: dict[Node, ufl.Coefficient] = {}
        self._smoothed: dict[Node, Node] = {}
        self._spreads = {spread_of(name): name for name in species}
        self._translated: dict[Node, Expr] = {}
        self._parts: dict[str, Expr] = {}

    def u(self, species: str) -> Expr:
        return self._field(Field(species, moving=False))

    def g(self, species: str) -> Expr:
        """What moves of the species."""
        return self._field(Field(species, moving=True))

    def value(self, formula: Formula) -> Expr:
        return self._value(self._templates.of[formula.tree])

    def slope(self, expression: Expr, species: str) -> Expr:
        """The derivative by a species' u, through the `value`s in the expression."""
        total = ufl.zero(*expression.ufl_shape)
        present = ufl.algorithms.extract_coefficients(expression)
        for template, placeholder in list(self._placeholders.items()):
            if placeholder in present and not (slope := derivative(template, species)).equals(0):
                total += ufl.diff(expression, placeholder) * self._value(slope)
        return expand_derivatives(total)

    def residual(self, integrand: Expr) -> ufl.Form:
        return self._form(integrand)

    def jacobian(self, integrand: Expr, species: str) -> ufl.Form | None:
        """None if the integrand does not depend on the species.

        An infinite slope, such as that of sqrt(u) at 0, is of no use to Newton's method and counts as 0.
        """
        inputs = self.inputs
        trial = self.space.trial
        present = ufl.algorithms.extract_coefficients(integrand)
        parts = [
            inputs.by_u * ufl.diff(integrand, placeholder) * change
            for template, placeholder in self._placeholders.items()
            if placeholder in present
            for change in self._changes(template, species)
        ]
        for field, (coefficient, _) in inputs.fields.items():
            if field.species == species and coefficient in present:
                factor = inputs.by_g if field.moving else inputs.by_u
                parts.append(factor * ufl.derivative(integrand, coefficient, trial))
        total = expand_derivatives(ufl.as_ufl(sum(parts)))
        return None if isinstance(total, ufl.classes.Zero) else self._form(total)

    def _changes(self, template: Node, species: str) -> Iterator[Expr]:
        """The parts of a template's derivative by the species, in the direction of the trial function."""
        trial = self.space.trial
        smooth = self._smoothed[template]
        if not (slope := derivative(smooth, species)).equals(0):
            yield finite_or_zero(self._translate(slope, template)) * trial
        for axis, prefix in enumerate(GRADIENTS):
            if not (slope := derivative(smooth, prefix + species)).equals(0):
                yield finite_or_zero(self._translate(slope, template)) * ufl.grad(trial)[axis]
        if not (slope := derivative(smooth, spread_of(species))).equals(0):
            steps = self._half_steps(self.u(species))
            by_length = finite_or_zero(self._translate(slope, template) / ufl.sqrt(ufl.dot(steps, steps)))
            yield by_length * ufl.dot(steps, self._half_steps(trial))

    def _half_steps(self, function: Expr) -> Expr:
        """Half its change from one node to the next, along each axis of the reference cell."""
        return ufl.Jacobian(self.space.mesh).T * ufl.grad(function) / (2 * self.space.degree)

    def _form(self, integrand: Expr) -> ufl.Form:
        values = {
            one: self._translate(self._smoothed[template], template)
            for template, one in self._placeholders.items()
        }
        return self._measure.integral(ufl.replace(integrand, values))

    def _value(self, template: Node) -> Expr:
        if symbols(template).isdisjoint(self._species):
            return self._translate(template, template)
        if template not in self._placeholders:
            self._placeholders[template] = ufl.Coefficient(self.space.functions)
            self._smoothed[template] = smoothed(template, self._species)
        return self._placeholders[template]

    def _translate(self, tree: Node, template: Node) -> Expr:
        """A tree that was derived from the template. The two are compiled or interpreted alike."""
        if tree not in self._translated:
            large = sum(1 for _ in walk([template])) > _MOST_NODES
            self._translated[tree] = (
                self._interpreted(tree) if large else to_ufl(tree, self._symbol, self._interpreted)
            )
        return self._translated[tree]

    def _symbol(self, name: str) -> Expr:
        if name in self._species:
            return self.u(name)
        if (axis := axis_of(name)) is not None:
            return ufl.grad(self.u(species_of(name)))[axis]
        if name in self._spreads:
            steps = self._half_steps(self.u(self._spreads[name]))
            return ufl.sqrt(ufl.dot(steps, steps))
        if name not in self._parts and name in self._templates.uniform:
            self._parts[name] = self.inputs.constant()
            self.inputs.uniform[self._parts[name]] = name
        elif name not in self._parts:
            self._parts[name] = self._interpreted(Node("symbol", name=name))
        return self._parts[name]

    def _interpreted(self, template: Node) -> Expr:
        coefficient = ufl.Coefficient(self._measure.values)
        self.inputs.interpreted[coefficient] = substitute(template, dict.fromkeys(self._spreads, ZERO))
        return coefficient

    def _field(self, field: Field) -> Expr:
        if field not in self.inputs.fields:
            self.inputs.fields[field] = ufl.Coefficient(self.space.functions), self.inputs.constant()
        departure, level = self.inputs.fields[field]
        return departure + level
