"""A species' boundary conditions, laid onto the mesh."""

from collections.abc import Sequence

import numpy as np

from fracrd.expressions.program import Program
from fracrd.fem.sources import NodalSource
from fracrd.fem.space import Space
from fracrd.model.transport import Boundary
from fracrd.parallel import blame


class Boundaries:
    """`fluxes` are sources. `nodes` are the owned nodes whose values are prescribed.

    A named side overrides `all`; where named sides overlap or meet, the later one holds.
    """

    def __init__(self, space: Space, sides: dict[str, Boundary], row: int, species: Sequence[str]) -> None:
        self.fluxes: list[NodalSource] = []
        self._values: list[tuple[Program, np.ndarray]] = []
        self.nodes = taken = np.empty(0, np.int32)
        for name in sorted(sides, key=lambda name: name.lower() != "all")[::-1]:
            with blame(f"species.{species[row]}.boundary.{name}"):
                known = name in space.domain.boundaries or name.lower() not in space.domain.boundaries
                facets = np.setdiff1d(space.domain.facets(name if known else name.lower()), taken)
                taken, nodes = np.union1d(taken, facets), space.nodes_on(facets)
                value, flux = sides[name].value, sides[name].flux
                if flux is not None:
                    self.fluxes.append(
                        NodalSource(space, {row: flux}, species, space.boundary_mass(facets), nodes)
                    )
                elif value is not None:
                    nodes = np.setdiff1d(nodes, self.nodes)
                    program, points = Program([value.tree]), np.ascontiguousarray(space.points[:, nodes])
                    space.require(np.isfinite(program(points)[0]), points, "is not finite at t = 0")
                    self._values.append((program, points))
                    self.nodes = np.concatenate([self.nodes, nodes])
        self.prescribed = bool(self._values)  # the same on all ranks, whoever owns the nodes

    def values(self, t: float) -> np.ndarray:
        """The prescribed values, in the order of `nodes`."""
        return np.concatenate([np.empty(0), *(program(points, t=t)[0] for program, points in self._values)])
