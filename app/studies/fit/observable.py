"""What a table's values measure: the expression `model`, in the parameters and the run's columns."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from fracrd.case.values import Scope
from fracrd.errors import InputError, suggest
from fracrd.expressions.algebra import substitute
from fracrd.expressions.formula import Formula
from fracrd.expressions.program import AXES, Program
from fracrd.expressions.tree import symbol
from fracrd.studies.fit.measurements import Measurements, Sites

_STAND_IN = "_column"  # and a number, for a column whose name the parser would cut, such as u@0


class Observable:
    def __init__(self, data: Measurements, columns: Collection[str], scope: Scope) -> None:
        """`columns` are those of the run's two tables."""
        self._placed = data.sites.points is not None
        self._species = list(scope.species) if self._placed else []
        self.text = data.settings.model or _default(data, columns, scope, self._species)
        self._names = {
            name if name.isidentifier() else f"{_STAND_IN}{k}": name for k, name in enumerate(columns)
        }
        self._names |= {name: name for name in self._species}
        self._parsed = self.text
        for stand_in, name in sorted(self._names.items(), key=lambda pair: -len(pair[1])):
            self._parsed = re.sub(rf"(?<![\w@]){re.escape(name)}(?![\w@])", stand_in, self._parsed)
        if unknown := re.search(r"\w*@\w*", self._parsed):
            hint = suggest(unknown[0], columns) or "; add it through output.probes or output.fluxes"
            raise InputError(f"the run has no column {unknown[0]!r}{hint}")
        for name in set(re.findall(r"\w+", self._parsed)):
            if name in scope.species and not self._placed:
                raise InputError(f"the species {name} needs a place: give x, or use {name}_mean or {name}@0")
            if name in scope.parameters and name in self._names:
                raise InputError(f"{name} is both a parameter and a column of the run; rename one")
        try:
            used = self._read(scope).names
        except InputError as error:
            spelled = re.sub(rf"{_STAND_IN}\d+", lambda name: self._names.get(name[0], name[0]), str(error))
            raise InputError(spelled[:300]) from None
        if used - {*self._names, *AXES}:
            raise InputError("inside() cannot be used here; take a region's mean through output.means")

    def __call__(self, scope: Scope, sites: Sites, samples: Mapping[str, np.ndarray]) -> np.ndarray:
        """`samples` has each column's value at the sites, and each species' if the sites have points."""
        formula = self._read(scope)
        used = sorted(formula.names - set(AXES))
        fields = np.array([samples[self._names[name]] for name in used]).reshape(len(used), len(sites.times))
        points = np.zeros((3, len(sites.times))) if sites.points is None else sites.points.T.copy()
        tree = substitute(formula.tree, {"t": symbol(_STAND_IN)})  # each site has its own time
        return Program([tree], [_STAND_IN if name == "t" else name for name in used])(points, fields)[0]

    def _read(self, scope: Scope) -> Formula:
        variables = [*self._names, *(AXES if self._placed else ())]
        return Formula.read(self._parsed, scope.parameters, variables, functions=scope.functions)


def _default(data: Measurements, columns: Collection[str], scope: Scope, species: list[str]) -> str:
    """What is named like the measured column, or else the only thing that the case asks to be measured."""
    if (heading := data.labels["value"]) in (*columns, *species):
        return heading
    always = {"t", *(f"{name}_{of}" for name in scope.species for of in ("min", "mean", "max"))}
    choices = species or [name for name in columns if name not in always]
    if len(choices) != 1:
        listed = ", ".join((choices or [f"{name}_mean" for name in scope.species])[:6])
        raise InputError(f"is required, to say what {heading!r} measures: for example {listed}")
    return choices[0]
