"""How much more an error counts where a species is less soluble."""

import numpy as np
from mpi4py import MPI

from fracrd.expressions.formula import Formula
from fracrd.fem.compartments.steps import at_nodes
from fracrd.fem.space.space import Space
from fracrd.model.species import Species

_GREATEST = 1e6  # of the factors; rounding, which they magnify too, then stays far below a tolerance


class ErrorFactors:
    """An error in u is judged against the greatest u/S too, or a layer with a low S would go unchecked.

    All methods are collective.
    """

    def __init__(self, space: Space, partition: Formula) -> None:
        self._space = space
        self._partition = at_nodes(space, partition.tree)[0]
        self._of_cells = space.with_ghosts([self._partition])[0, space.functions.dofmap.list[:, 0]]

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """For the species' owned nodal values."""
        return np.clip(self._typical(values) / self._partition, 1, _GREATEST)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """For its nodal values with their ghosts."""
        return np.clip(self._typical(values[: self._space.owned]) / self._of_cells, 1, _GREATEST)

    def _typical(self, values: np.ndarray) -> float:
        """The greatest |u| over the greatest |u|/S."""
        sizes = abs(values)
        peaks = np.array([sizes.max(initial=0), (sizes / self._partition).max(initial=0)])
        self._space.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return peaks[0] / peaks[1] if 0 < peaks[1] < np.inf else 0.0


def error_factors(space: Space, species: Species) -> ErrorFactors | None:
    """None if the species' partition is the same everywhere."""
    varies = species.partition and species.partition.constant is None
    return ErrorFactors(space, species.partition) if species.partition and varies else None
