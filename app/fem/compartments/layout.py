"""Where each species lies in the flat array of all unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from fracrd.fem.space.space import Space
from fracrd.model.compartments.crossing import Crossing
from fracrd.model.geometry import Place


@dataclass(frozen=True, eq=False)
class Compartment:
    """A mesh or submesh with its finite elements, and the species on it. A pool has one node.

    `parent_cells` has, for each local cell, the cell of the whole mesh that it is or bounds. `whole_nodes`
    has, for each owned node, the global number of the whole mesh's node there. Where the mesh is cut, a node
    has several copies, and `copies` has the numbers of those on the node's two sides; in cells, they are the
    same. A pool has none of these.
    """

    place: Place
    space: Space
    names: tuple[str, ...]
    parent_cells: np.ndarray
    whole_nodes: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    copies: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))


class Layout:
    """The compartments follow one another, and within each, the species' rows of owned nodal values.

    `names` and `parts` are in that order. `whole` is the case's mesh, from which the compartments are taken.
    They are cut along the zones of facets in `cuts`, and `crossings` says how each species passes those.
    """

    def __init__(
        self,
        whole: Space,
        compartments: Sequence[Compartment],
        cuts: frozenset[int] = frozenset(),
        crossings: Mapping[str, Crossing] | None = None,
    ) -> None:
        self.whole = whole
        self.cuts = cuts
        self.crossings = crossings or {}
        self.compartments = list(compartments)
        self._homes = {name: one for one in compartments for name in one.names}
        self.names = list(self._homes)
        ends = np.cumsum([0, *(one.space.owned for one in self._homes.values())]).tolist()
        self.parts = list(map(slice, ends, ends[1:]))
        self.size = ends[-1]

    def home(self, name: str) -> Compartment:
        return self._homes[name]

    def rows(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Each species' view of the unknowns."""
        flat = values.reshape(-1)
        return {name: flat[part] for name, part in zip(self.names, self.parts, strict=True)}

    def join(self, rows: Mapping[str, np.ndarray]) -> np.ndarray:
        """All the unknowns: flat, or if there is one compartment, with a row for each species."""
        own = [rows[name] for name in self.names]
        return np.array(own, float) if len(self.compartments) == 1 else np.concatenate(own)

    def extremes(self, values: np.ndarray) -> np.ndarray:
        """Each species' max u and −min u, or 0 if that is more, as two rows. Collective."""
        if len(self.compartments) == 1:
            rows = values.reshape(len(self.names), self.compartments[0].space.owned)
            extremes = np.array([rows.max(axis=1, initial=0), -rows.min(axis=1, initial=0)])
        else:
            own = [values[part] for part in self.parts]
            extremes = np.array([[row.max(initial=0) for row in own], [-row.min(initial=0) for row in own]])
        self.whole.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return extremes
