"""Which of a run's species lie on which mesh, and which of them share a panel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fracrd.meshes.rows import distinct
from fracrd.output.points import weld
from fracrd.output.results import Results
from fracrd.output.vtk import VERTEX
from fracrd.pictures.cells import Cells

# For the species of one panel in turn, each of which has a colour bar of its own.
COLOUR_MAPS = ("viridis", "plasma", "cividis")


@dataclass(frozen=True)
class Arrangement:
    """`homes` has, for each species that has a field, its index among the `meshes`.

    The `lumped` species have only curves in time: they are pools, or live on the points that bound a line.
    """

    meshes: list[Cells]
    homes: dict[str, int]
    lumped: list[str]

    @classmethod
    def of(cls, results: Results, names: Sequence[str]) -> Self:
        meshes: list[Cells] = []
        homes: dict[str, int] = {}
        for part in results.compartments if len(results.times) else ():
            if set(part.species) & set(names) and part.cells.cell_type != VERTEX:
                homes |= dict.fromkeys(part.species, len(meshes))
                meshes.append(Cells.of(part))
        lumped = [
            name for name in names if name not in homes and (len(results.times) or name in results.pools)
        ]
        return cls(meshes, {name: homes[name] for name in names if name in homes}, lumped)

    @cached_property
    def frame(self) -> Cells:
        """The cells of the highest dimension as one uncut mesh, among the points of all the meshes."""
        if len(self.meshes) == 1 and not self.meshes[0].sides.any():
            return self.meshes[0]
        dimension = max(mesh.dimension for mesh in self.meshes)
        starts = np.cumsum([0, *(len(mesh.points) for mesh in self.meshes)])
        solid = [
            (one, start)
            for one, start in zip(self.meshes, starts, strict=False)
            if one.dimension == dimension
        ]
        points = np.vstack([mesh.points for mesh in self.meshes])
        kept, numbers = weld(points)
        nodes = numbers[np.vstack([mesh.nodes + start for mesh, start in solid])]
        groups = {
            name: np.concatenate(
                [mesh.groups.get(name, np.zeros(len(mesh.nodes), bool)) for mesh, _ in solid]
            )
            for name in dict.fromkeys(name for mesh, _ in solid for name in mesh.groups)
        }
        joined = replace(solid[0][0], points=points[kept], nodes=nodes, groups=groups)
        return joined.only(distinct(np.sort(nodes))[0])

    @cached_property
    def panels(self) -> list[list[str]]:
        """Species share a panel if they share no cell, as a bulk and its surface, or a cell and its nucleus.

        A solid may hide a surface, which therefore gets a panel of its own too.
        """
        panels: list[list[str]] = []
        for name in sorted(self.homes, key=lambda name: -self._mesh(name).dimension):
            free = (
                one
                for one in panels
                if len(one) < len(COLOUR_MAPS) and all(self._apart(name, other) for other in one)
            )
            if (panel := next(free, None)) is None:
                panels.append([name])
            else:
                panel.append(name)
        beside_solids = (name for panel in panels if self._mesh(panel[0]).dimension == 3 for name in panel)
        return panels + [[name] for name in beside_solids if self._mesh(name).dimension < 3]

    def backdrop(self, panel: Sequence[str]) -> Cells:
        """The frame, without the cell groups if the panel shows only a surface within a body."""
        hidden = len(self.frame.axes) == 3 and self._mesh(panel[0]).dimension < self.frame.dimension
        return replace(self.frame, groups={}) if hidden else self.frame

    def colour_map(self, name: str) -> str:
        return next(COLOUR_MAPS[panel.index(name)] for panel in self.panels if name in panel)

    def _mesh(self, name: str) -> Cells:
        return self.meshes[self.homes[name]]

    def _apart(self, name: str, other: str) -> bool:
        if self.homes[name] == self.homes[other]:
            return False
        centres = np.vstack([mesh.points[mesh.nodes].mean(axis=1) for mesh in map(self._mesh, (name, other))])
        return len(weld(centres)[0]) == len(centres)
