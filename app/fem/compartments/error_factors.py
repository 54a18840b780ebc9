"""How much more an error counts where a species is scarce: in a less soluble layer, or behind a membrane."""

import numpy as np
from mpi4py import MPI

from fracrd.fem.compartments.piecewise import at_nodes
from fracrd.fem.space.connected import connected_pieces
from fracrd.fem.space.space import Space
from fracrd.model.model import Model
from fracrd.model.species import Species

_GREATEST = 1e6  # of the factors; rounding, which they magnify too, then stays far below a tolerance


class ErrorFactors:
    """Against the species' greatest value alone, such places would go unchecked.

    All methods are collective.
    """

    def __init__(self, space: Space, species: Species) -> None:
        self._space = space
        self._partition = None
        if species.partition and species.partition.constant is None:
            self._partition = at_nodes(space, species.partition.tree)[0]
        self._on_cuts = None
        if species.interfaces and space.domain.cuts is not None:
            self._on_cuts = space.nodes_on(space.domain.cuts)
            self._pieces = connected_pieces(space)
        self.needed = self._partition is not None or self._on_cuts is not None

    def at_nodes(self, values: np.ndarray, elapsed: float = 1.0) -> np.ndarray:
        """For the species' owned nodal values. A step gives the share of the run that has `elapsed`."""
        sizes = abs(values)
        factors = np.ones(len(values))
        if self._partition is not None:  # an error in u is judged against the greatest u/S too
            largest = self._largest(sizes / self._partition)
            typical = self._largest(sizes) / largest if 0 < largest < np.inf else 0.0
            factors = np.fmax(factors, typical / self._partition)
        if self._on_cuts is not None:
            factors = np.fmax(factors, elapsed * self._attenuations(sizes))
        return np.minimum(factors, _GREATEST)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """For its nodal values with their ghosts."""
        space = self._space
        factors = self.at_nodes(values[: space.owned])
        return space.with_ghosts([factors])[0, space.functions.dofmap.list[:, 0]]

    def _attenuations(self, sizes: np.ndarray) -> np.ndarray:
        """The greatest value at any membrane, over the greatest in each node's own piece of the cut mesh.

        A membrane shrinks the errors that cross it as much, so its other side needs no more care. A piece
        fills about in proportion to the time. So `elapsed` times this judges it by its size at the end, and
        not by the nothing that it starts from.
        """
        pieces = self._pieces
        own = np.zeros(pieces.count)
        np.fmax.at(own, pieces.labels, sizes)
        self._space.comm.Allreduce(MPI.IN_PLACE, own, MPI.MAX)
        offered = self._largest(sizes[self._on_cuts])
        if not 0 < offered < np.inf:
            return np.zeros(len(sizes))
        return (offered / np.maximum(own, offered / _GREATEST**2))[pieces.labels]

    def _largest(self, sizes: np.ndarray) -> float:
        return float(self._space.comm.allreduce(sizes.max(initial=0), MPI.MAX))


def error_factors(space: Space, model: Model, row: int) -> ErrorFactors | None:
    """None if this species has no membrane, and the same partition everywhere. Collective."""
    species = model.species[row]
    if model.whole:  # a compartment's own model leaves the membranes out
        species = model.whole.by_name.get(species.name, species)
    factors = ErrorFactors(space, species)
    return factors if factors.needed else None
