"""What a model needs to know of a mesh: which groups overlap, and which touch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

OUTSIDE = -1  # the zone beyond the mesh's boundary


@dataclass(frozen=True)
class Place:
    """Where a species lives: on some zones of cells or of facets, or in a well-mixed pool."""

    kind: Literal["cells", "facets", "pool"]
    zones: frozenset[int] = frozenset()


POOL = Place("pool")


@dataclass(frozen=True)
class Geometry:
    """It is the same on all ranks.

    Cells that lie in the same groups form a zone. So do facets that lie in the same groups and between the
    same two zones of cells, which `sides` lists for each zone of facets.
    """

    cell_zones: int
    cell_groups: Mapping[str, frozenset[int]]
    sides: tuple[tuple[int, int], ...]
    facet_groups: Mapping[str, frozenset[int]]

    @property
    def whole(self) -> Place:
        return Place("cells", frozenset(range(self.cell_zones)))
