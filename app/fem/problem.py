"""All terms of a case's equations, discrete in space."""

import numpy as np

from fracrd.case.schema import Case
from fracrd.fem.boundaries import Boundaries
from fracrd.fem.diffusion import Diffusion
from fracrd.fem.sources import NodalSource, QuadratureSource
from fracrd.fem.space import Space
from fracrd.parallel import blame


class Problem:
    """`loads` are the sources to assemble. Nodal reactions are not among them, but are `rates`:
    those join the other nodal values before the step's one product with the mass matrix.
    """

    def __init__(self, case: Case, space: Space) -> None:
        self.case, self.space, self.names = case, space, list(case.species)
        self.diffusion, self.boundaries = [], []
        for row, (name, species) in enumerate(case.species.items()):
            with blame(f"species.{name}.diffusivity"):
                self.diffusion.append(Diffusion(space, species.diffusivity))
            self.boundaries.append(Boundaries(space, species.boundary, row, self.names))
        self.fluxes = [flux for sides in self.boundaries for flux in sides.fluxes]
        reactions = dict(enumerate(species.reaction for species in case.species.values()))
        self._nodal = case.model.reaction_rule == "nodal"
        if self._nodal:
            self.reactions = NodalSource(space, reactions, self.names, space.mass)
        else:
            self.reactions = QuadratureSource(space, reactions, self.names)
        self.loads = self.fluxes + ([] if self._nodal else [self.reactions])

    def rates(self, fields: np.ndarray, t: float, out: np.ndarray) -> None:
        """Write the nodal reactions. Under the quadrature rule `out` is left as it is, zero."""
        if self._nodal:
            self.reactions.program(self.space.points, fields, t, out)

    def impose(self, fields: np.ndarray, t: float) -> None:
        for row, sides in zip(fields, self.boundaries, strict=True):
            row[sides.nodes] = sides.values(t)

    def check_start(self, fields: np.ndarray) -> None:
        """The first step needs every source at t = 0."""
        for source in (self.reactions, *self.fluxes):
            key = "reaction" if source is self.reactions else "boundary"
            for row, values in zip(source.rows, source.values(fields, 0.0), strict=True):
                complaint = f"species.{self.names[row]}.{key}: is not finite for the initial data"
                self.space.require(np.isfinite(values), source.points, complaint)
