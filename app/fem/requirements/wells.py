"""Flows that end within a cell. What they carry piles up there without bound, so they end the run.

Both checks are called with a row of each species' values, ghosts included, while they are `pending`.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fracrd.errors import RunError
from fracrd.expressions.program import AXES
from fracrd.expressions.roots import clip_roots
from fracrd.expressions.tree import symbols, walk
from fracrd.fem.requirements.walls import UNRESOLVED, steep
from fracrd.fem.space.facets import facet_midpoints
from fracrd.fem.space.points import Evaluator
from fracrd.fem.space.reductions import first_place, place_in_words
from fracrd.fem.space.space import Space
from fracrd.fem.terms.boundaries import side_facets
from fracrd.fem.terms.wells import NearAxis
from fracrd.model.species import Species

_DIRECTIONS = 200  # on a circle or a sphere; enough for the flow of a sink that lies off its centre


class AxisCheck:
    """Ends a run whose velocity presses the species into a symmetry's axis, which is no well.

    The axis has no volume, so what gathers there in a layer thinner than a cell has values without bound.
    """

    def __init__(self, space: Space, species: Species, names: Sequence[str]) -> None:
        self._space = space
        self._name = species.name
        self._row = names.index(species.name)
        transport = species.transport
        self.pending = bool(space.domain.symmetry and transport.velocity)
        if not self.pending:
            return
        radial = [clip_roots(one[0].tree, names) for one in (transport.velocity, transport.diffusivities)]
        self._near = NearAxis(space, radial[:1], names)
        self._coefficients = Evaluator(radial, names, self._near.places)
        if species.fixed_transport(names):
            self.pending = space.comm.allreduce(bool(self._gathers(np.empty((0, 0)), 0.0).any()), MPI.LOR)

    def _gathers(self, local: np.ndarray, t: float) -> np.ndarray:
        space = self._space
        velocity, diffusivity = self._coefficients(local, t)
        unresolved = -velocity * self._near.places.height > UNRESOLVED * 2 * space.degree * diffusivity
        well = self._near.grows_like(space.volume_degree, local, t)[0]
        at_rest = ~self._near.grows_like(0, local, t)[0]  # as −x is, which compresses evenly
        return unresolved & ~well & ~at_rest

    def __call__(self, local: np.ndarray, t: float) -> None:
        if not self.pending or t == 0:
            return
        places = self._near.places
        suspect = steep(self._space, places, local[self._row]) & self._gathers(local, t)
        if found := first_place(self._space, places.points, suspect):
            well = "-q/x" if self._space.volume_degree == 1 else "-q/x^2"
            raise RunError(
                f"species.{self._name}.velocity: at t = {t:.6g} the flow has pressed {self._name} into the "
                f"axis at {found[1]}, in a layer that is thinner than a cell. For a well, which takes it "
                f'away, write the radial velocity as "{well}"; else make the cells there as small as '
                "diffusivity / speed"
            )


class SinkCheck:
    """Ends a run whose velocity presses the species into a point or a line inside the mesh.

    Each time that the species' peak has doubled, it compares the mean inward speed on two spheres around the
    peak. That grows towards a sink, and falls towards the stagnation point of a smooth flow.
    """

    def __init__(self, space: Space, species: Species, names: Sequence[str], open_facets: np.ndarray) -> None:
        self._space = space
        self._name = species.name
        self._names = names
        transport = species.transport
        velocity = [formula.tree for formula in transport.velocity]
        quotients = (node for node in walk(velocity) if node.op in ("/", "^"))
        may_grow = not symbols(*quotients).isdisjoint(AXES)
        self.pending = may_grow and 1 < space.dimension == space.mesh.geometry.dim
        if not self.pending:
            return
        self._trees = [clip_roots(tree, names) for tree in (transport.diffusivities[0].tree, *velocity)]
        self._peak = 0.0
        exits = [open_facets]
        for name, facets in side_facets(space, species.boundary).items():
            side = species.boundary[name]
            if side.value or (side.flux and species.name in side.flux.names):
                exits.append(facets)
        self._exits = np.hstack(space.comm.allgather(facet_midpoints(space, np.concatenate(exits)).points))

    def __call__(self, local: np.ndarray, t: float) -> None:
        if not self.pending or t == 0:
            return
        space = self._space
        sizes = abs(local[self._names.index(self._name)])
        own = sizes[: space.owned].max(initial=0)
        peak = space.comm.allreduce(own, MPI.MAX)
        if peak <= 2 * self._peak:
            return
        found = None
        if own == peak and self._peak:
            node = int(sizes[: space.owned].argmax())
            found = space.points[:, node] if self._is_sink(local, node, t) else None
        self._peak = peak
        if places := [place for place in space.comm.allgather(found) if place is not None]:
            raise RunError(
                f"species.{self._name}.velocity: at t = {t:.6g} the flow has pressed {self._name} into a "
                f"sink near {place_in_words(space, places[0])}, where it piles up without bound. For a well, "
                'cut a hole in the mesh with outflow = true, or set mesh.symmetry = "cylindrical"'
            )

    def _is_sink(self, local: np.ndarray, node: int, t: float) -> bool:
        space = self._space
        cells = np.flatnonzero((space.functions.dofmap.list == node).any(axis=1))
        corners = space.mesh.geometry.x[space.mesh.geometry.dofmaps[0][cells]]
        size = np.ptp(corners, axis=1).max()
        centre = space.points[:, node, None]
        if (np.linalg.norm(self._exits - centre, axis=0) < 3 * size).any():
            return False  # a well in a hole of the mesh, or at a side, takes the species away
        directions = _directions(space.dimension)
        inward = []
        for radius in (size, 2 * size):
            sphere = _Beside(space, node, cells[0], centre + radius * directions)
            values = Evaluator(self._trees, self._names, sphere)(local, t)
            inward.append(-(values[1:] * directions[: space.dimension]).sum(axis=0).mean())
        # Near a sink the speed doubles at half the radius; at a sheet where two flows meet it stays the same.
        grows = inward[0] > 1.5 * abs(inward[1])
        # Diffusion spreads it as r^(−r v/d), which has a finite amount while r v/d is below the dimension.
        return bool(grows and size * inward[0] > space.dimension * values[0].mean())


class _Beside:
    """Any points near a node. The species and the regions there are taken to be those of the node."""

    def __init__(self, space: Space, node: int, cell: int, points: np.ndarray) -> None:
        self.points = points
        self._space = space
        self._node = node
        self._cell = cell

    def sample(self, local: np.ndarray) -> np.ndarray:
        return local[:, self._node, None].repeat(self.points.shape[1], axis=1)

    def gradient(self, local: np.ndarray) -> np.ndarray:
        """A computed flow has no singular point, so it counts as still."""
        return np.zeros((len(local), *self.points.shape))

    def inside(self, name: str) -> np.ndarray:
        return np.full(self.points.shape[1], self._space.inside(name)[self._cell])


def _directions(dimension: int) -> np.ndarray:
    """(3, n) unit vectors, spread evenly over a circle, or over a sphere as Fibonacci's lattice."""
    k = np.arange(_DIRECTIONS) + 0.5
    if dimension == 2:
        height = np.zeros(_DIRECTIONS)
        angle = 2 * np.pi * k / _DIRECTIONS
    else:
        height = 1 - 2 * k / _DIRECTIONS
        angle = np.pi * (1 + np.sqrt(5)) * k
    radius = np.sqrt(1 - height**2)
    return np.array([radius * np.cos(angle), radius * np.sin(angle), height])
