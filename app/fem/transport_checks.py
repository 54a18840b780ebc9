"""What is wrong with a species' transport coefficients, at the start or in a run."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, product

import basix
import numpy as np
from mpi4py import MPI

from fracrd.errors import InputError, RunError
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import INSIDE
from fracrd.fem.batches import CellBatch, cell_batches, facet_batches
from fracrd.fem.boundaries import side_facets
from fracrd.fem.integrand import Field, Integrand, Nodal
from fracrd.fem.space import Space
from fracrd.meshes.domain import bounding_box
from fracrd.model.species import Species
from fracrd.parallel import blame, warn

_ROUNDING = 1e-9  # of a coefficient, relative to its size
_INSET = 1e-7  # coefficients are checked this far inside a cell from its nodes, since 1/x is fine up to x = 0
_RIPPLE = 0.01  # of a species' range: the error that a front may leave in cells where the species is flat
_RESIDUE = 1e-3  # of a species' greatest size so far: the error in time that its decay may leave
_GLANCING = 0.1  # the sine of the angle at which a flow along a curved wall may meet the mesh's flat facets
_STILL = 1e-3  # of the greatest speed: a flow that is slower has come to rest

_NOT_FINITE, _NEGATIVE, _ASYMMETRIC, _INDEFINITE = range(1, 5)
_FAULTS = {
    _NOT_FINITE: "is not finite",
    _NEGATIVE: "is negative",
    _ASYMMETRIC: "is not symmetric",
    _INDEFINITE: "is not positive semi-definite",
}


def keyed_formulas(species: Species) -> Iterator[tuple[str, Formula]]:
    transport, key = species.transport, f"species.{species.name}"
    yield from ((f"{key}.diffusivity", formula) for formula in transport.diffusivities)
    yield from ((f"{key}.velocity", formula) for formula in transport.velocity)
    yield from ((f"{key}.taxis.{name}", formula) for name, formula in transport.taxis.items())
    yield from (
        (f"{key}.cross_diffusion.{name}", formula) for name, formula in transport.cross_diffusion.items()
    )


def check_keys(space: Space, species: Species) -> None:
    """What can be told from the mesh, with no values."""
    transport, key, axes = species.transport, f"species.{species.name}", space.mesh.geometry.dim
    listed = ("x", "x and y", "x, y and z")[axes - 1]
    if len(transport.velocity) not in (0, axes):
        raise InputError(
            f"{key}.velocity: needs {axes} component{'s' * (axes > 1)} on this mesh, for {listed}, "
            f"but has {len(transport.velocity)}"
        )
    if not isinstance(transport.diffusivity, Formula) and len(transport.diffusivity) != axes:
        size = len(transport.diffusivity)
        raise InputError(f"{key}.diffusivity: a tensor is {axes} × {axes} on this mesh, not {size} × {size}")
    for name, table in (("taxis", transport.taxis), ("cross_diffusion", transport.cross_diffusion)):
        if species.name in table:
            raise InputError(
                f"{key}.{name}.{species.name}: must name another species; "
                f"a flux along the gradient of {species.name} itself belongs in {key}.diffusivity"
            )
    for where, formula in keyed_formulas(species):
        with blame(where):
            for name in sorted(name for name in formula.names if name.startswith(INSIDE)):
                space.domain.cells(name.removeprefix(INSIDE))
    for side, condition in species.boundary.items():
        if condition.outflow and not (transport.velocity or transport.taxis):
            warn(
                space.comm,
                f"{key}.boundary.{side}: only drift leaves through an outflow side, and {species.name} has "
                "none, so the side is closed; value = 0 absorbs what diffuses to it",
            )


class TransportCheck:
    """Calling it with a state raises an InputError if t is 0, and a RunError later. Collective.

    A diffusivity such as u or 1 − u is 0 at a front, and the error of the computed u makes it negative there.
    So it passes if a change of the species within that error mends it. The error is taken to be the species'
    range in the cell, plus `_RIPPLE` and `_RESIDUE`. Prescribed values have none, and initial data have none
    unless they are negative, as those from an earlier run may be.
    """

    def __init__(self, space: Space, species: Species, names: Sequence[str]) -> None:
        self._space, self._species, self._names = space, species, names
        diffusivities = species.transport.diffusivities
        self._diffusivity = Integrand(space, [formula.tree for formula in diffusivities], names)
        self._timed = any("t" in formula.names for formula in diffusivities)
        used = {name for _, formula in keyed_formulas(species) for name in formula.names}
        self.fields = [Field(name, moving=False) for name in names if name in used]
        centre = basix.geometry(space.mesh.basix_cell()).mean(axis=0)
        nodes = space.functions.element.basix_element.points
        self._batches = space.cached(
            "check batches", lambda: cell_batches(space, nodes + _INSET * (centre - nodes))
        )
        sides = side_facets(space, species.boundary, f"species.{species.name}.boundary")
        prescribed = np.zeros((1, space.owned))
        for name, facets in sides.items():
            prescribed[0, space.nodes_on(facets)] += species.boundary[name].value is not None
        self._prescribed = space.with_ghosts(prescribed)[0] > 0
        self._walls = WallCheck(space, species, sides, names)
        self._peaks = dict.fromkeys(self._diffusivity.fields, 0.0)
        self._greatest = 0.0  # diffusivity so far

    def __call__(self, nodal: Nodal, t: float) -> None:
        with np.errstate(all="ignore"):
            if t == 0:
                self._check_finite(nodal)
            if t == 0 or self._timed or self._diffusivity.fields:
                self._check_diffusivity(nodal, t)
            self._walls(nodal, t)

    def _check_finite(self, nodal: Nodal) -> None:
        """A coefficient such as t^−0.5 may be infinite at the start alone."""
        for key, formula in keyed_formulas(self._species):
            if formula.constant is None and "t" not in formula.names and not key.endswith(".diffusivity"):
                integrand = Integrand(self._space, [formula.tree], self._names)
                faults = [_NOT_FINITE * ~np.isfinite(integrand.values(b, nodal, 0.0)) for b in self._batches]
                self._refuse(key, faults, 0.0)

    def _check_diffusivity(self, nodal: Nodal, t: float) -> None:
        margins = {}
        for field in self._peaks:
            ends = np.array([-nodal[field].min(initial=np.inf), nodal[field].max(initial=-np.inf)])
            self._space.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
            self._peaks[field] = max(self._peaks[field], *ends)
            margins[field] = _RIPPLE * ends.sum() + _RESIDUE * self._peaks[field]
        faults = []
        for batch in self._batches:
            points, inputs = self._diffusivity.inputs(batch, nodal)
            fault = self._judge(self._diffusivity.program(points, inputs, t), t)
            if margins and len(bad := np.flatnonzero(fault)):
                points, inputs = points.take(bad, axis=1), inputs.take(bad, axis=1)
                errors = np.zeros_like(inputs)
                for row, (field, margin) in enumerate(margins.items()):
                    errors[row] = self._error(batch, bad, nodal[field], margin, field, t)
                for shift in _shifts(len(margins), len(inputs)):
                    values = self._diffusivity.program(points, inputs + shift[:, None] * errors, t)
                    fault[bad[self._judge(values, t) == 0]] = 0
            faults.append(fault)
        self._refuse(f"species.{self._species.name}.diffusivity", faults, t)

    def _error(
        self, batch: CellBatch, points: np.ndarray, local: np.ndarray, margin: float, field: Field, t: float
    ) -> np.ndarray:
        nodes = batch.dofs.ravel()[points]
        error = np.ptp(local[batch.dofs[:, points % len(batch.cells)]], axis=0) + margin
        exact = (
            local[nodes] >= 0 if t == 0 else self._prescribed[nodes] & (field.species == self._species.name)
        )
        return np.where(exact, 1000 * _INSET * error, error)  # the inset itself changes the value a little

    def _judge(self, values: np.ndarray, t: float) -> np.ndarray:
        """The fault at each point, or 0."""
        finite = np.isfinite(values).all(axis=0)
        if len(values) == 1:
            self._greatest = max(self._greatest, values.max(initial=0, where=finite))
            fault = _NEGATIVE * (values[0] < -1e-12 * self._greatest)
        else:
            fault = _tensor_faults(values, self._space.mesh.geometry.dim)
        fault[~finite] = 0 if t == 0 and self._timed else _NOT_FINITE
        return fault

    def _refuse(self, key: str, faults: Sequence[np.ndarray], t: float) -> None:
        if found := _first_place(self._space, self._batches, faults):
            fault, place = found
            if t == 0:
                start = " at the start" if self.fields or self._timed else ""
                raise InputError(f"{key}: {_FAULTS[fault]} at {place}{start}")
            raise RunError(f"{key}: {_FAULTS[fault]} at t = {t:.6g}, at {place}")


class WallCheck:
    """Warns once of a velocity that meets a closed side, and once of one that enters an outflow side."""

    def __init__(
        self, space: Space, species: Species, sides: dict[str, np.ndarray], names: Sequence[str]
    ) -> None:
        self._space, self._key = space, f"species.{species.name}"
        velocity, nothing = species.transport.velocity, np.empty(0, np.int32)
        self._pending: dict[int, tuple[list[CellBatch], Callable[[str, str], str]]] = {}
        if all(formula.constant == 0 for formula in velocity):
            return
        self._velocity = Integrand(space, [formula.tree for formula in velocity], names)
        self._steady = not any(formula.names & {"t", *names} for formula in velocity)
        named = np.concatenate([nothing, *sides.values()])
        walls = np.setdiff1d(space.domain.boundaries.get("all", nothing), named)
        outlets = np.concatenate([nothing, *(sides[n] for n in sides if species.boundary[n].outflow)])
        self._pending = {  # by the sign of v·n that is suspect
            1: (facet_batches(space, walls, 1), self._piles_up),
            -1: (facet_batches(space, outlets, 1), self._enters),
        }
        centre = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True)
        self._centres = space.cached("centre batches", lambda: cell_batches(space, centre))

    def __call__(self, nodal: Nodal, t: float) -> None:
        if not self._pending:
            return
        speeds = [np.linalg.norm(self._velocity.values(batch, nodal, t), axis=0) for batch in self._centres]
        fastest = self._space.comm.allreduce(max((speed.max() for speed in speeds), default=0.0), MPI.MAX)
        for sign, (batches, message) in list(self._pending.items()):
            suspect = []
            for batch in batches:
                velocity = self._velocity.values(batch, nodal, t)
                least = np.maximum(_GLANCING * np.linalg.norm(velocity, axis=0), _STILL * fastest)
                suspect.append(sign * (velocity * batch.normal).sum(axis=0) > least)
            if found := _first_place(self._space, batches, suspect):
                warn(self._space.comm, message(found[1], f" at t = {t:.6g}" if t else ""))
                del self._pending[sign]
        if self._steady:
            self._pending.clear()

    def _piles_up(self, place: str, when: str) -> str:
        return (
            f"{self._key}.velocity: the flow meets a closed side at {place}{when}, and piles up there; "
            f"give that side outflow = true in {self._key}.boundary, or flux = 0 if a wall is meant"
        )

    def _enters(self, place: str, when: str) -> str:
        return (
            f"{self._key}.boundary: the flow enters through an outflow side at {place}{when}, and brings "
            "nothing in; an inlet takes a value or a flux"
        )


def _tensor_faults(values: np.ndarray, size: int) -> np.ndarray:
    """A symmetric tensor is positive semi-definite if none of its principal minors is negative."""
    d = (values / abs(values).max(axis=0)).reshape(size, size, -1)
    minors = [d[i, i] for i in range(size)]
    minors += [d[i, i] * d[j, j] - d[i, j] * d[j, i] for i, j in combinations(range(size), 2)]
    if size == 3:
        minors.append((d[0] * np.cross(d[1], d[2], axis=0)).sum(axis=0))
    asymmetric = (abs(d - d.swapaxes(0, 1)) > _ROUNDING).any(axis=(0, 1))
    return np.where(asymmetric, _ASYMMETRIC, _INDEFINITE * (np.min(minors, axis=0) < -_ROUNDING))


def _shifts(species: int, rows: int) -> np.ndarray:
    """Each of the first rows up and down: in all combinations for up to three, else alone and together."""
    alone = np.vstack([np.eye(species), np.ones(species)])
    signs = (
        np.array(list(product((-1, 0, 1), repeat=species))) if species <= 3 else np.vstack([alone, -alone])
    )
    return np.pad(signs[signs.any(axis=1)], ((0, 0), (0, rows - species)))


def _first_place(
    space: Space, batches: Sequence[CellBatch], faults: Sequence[np.ndarray]
) -> tuple[int, str] | None:
    """The fault with the least coordinates over all ranks, and its place in words."""
    found = []
    for batch, fault in zip(batches, faults, strict=True):
        if len(bad := np.flatnonzero(fault)):
            first = bad[np.lexsort(batch.points[::-1, bad])[0]]
            found.append((tuple(batch.points[:, first]), int(fault.flat[first])))
    everywhere = [one for one in space.comm.allgather(min(found, default=None)) if one]
    if not everywhere:
        return None
    point, kind = min(everywhere)
    low, high = bounding_box(space.mesh)
    digits = 4 - int(np.floor(np.log10((high - low).max())))  # enough to hide the inset
    place = (f"{round(x, digits) + 0.0:.6g}" for x in point[: space.mesh.geometry.dim])
    return kind, f"({', '.join(place)})"
