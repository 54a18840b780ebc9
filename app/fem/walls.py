"""Whether a species' boundary conditions suit its velocity."""

from collections.abc import Callable, Sequence

import basix
import numpy as np
from mpi4py import MPI

from fracrd.fem.batches import CellBatch, cell_batches, facet_batches, first_place
from fracrd.fem.boundaries import side_facets
from fracrd.fem.integrand import Field, Integrand, Nodal
from fracrd.fem.space import Space
from fracrd.model.species import Species
from fracrd.parallel import warn

_GLANCING = 0.1  # the sine of the angle at which a flow along a curved wall may meet the mesh's flat facets
_STILL = 1e-3  # of the greatest speed: a flow that is slower has come to rest


class WallCheck:
    """Warns once of a velocity that meets a closed side, and once of one that enters an outflow side."""

    def __init__(self, space: Space, species: Species, names: Sequence[str]) -> None:
        self._space, self._key = space, f"species.{species.name}"
        velocity, nothing = species.transport.velocity, np.empty(0, np.int32)
        self._pending: dict[int, tuple[list[CellBatch], Callable[[str, str], str]]] = {}
        self.fields: list[Field] = []
        if all(formula.constant == 0 for formula in velocity):
            return
        self._velocity = Integrand(space, [formula.tree for formula in velocity], names)
        self.fields = self._velocity.fields
        self._steady = not any(formula.names & {"t", *names} for formula in velocity)
        sides = side_facets(space, species.boundary, f"{self._key}.boundary")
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
            if found := first_place(self._space, batches, suspect):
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
