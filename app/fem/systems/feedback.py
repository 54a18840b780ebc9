"""Which species may grow later, as far as the expressions tell. It does not depend on the run's end."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fracrd.expressions.algebra import ZERO, derivative, substitute
from fracrd.expressions.tree import Node, symbols
from fracrd.model.model import Model
from fracrd.model.regularization.signs import Ranges, with_signs
from fracrd.stepping.bdf.spectra import strong_components


class Feedback:
    """Marks for the species.

    One that is `driven` lies on a loop of feedback whose strength follows the time or a species outside the
    loop. A departure that decays now may grow later. One that `regrows` may do so from nearly zero, and one
    that `feeds` it may then be its seed.
    """

    def __init__(self, model: Model, ranges: Ranges) -> None:
        """`ranges` names the species that are not negative now."""
        names = model.names
        self._model = model
        self._now = ranges
        self._rows = {name: row for row, name in enumerate(names)}
        slopes = list(self._slopes(model))
        loops, gains = self._loops(slopes)
        self.driven = np.zeros(len(names), bool)
        for i, j, slope in slopes:
            if gains[i] and loops[i] == loops[j]:
                others = [self._rows[name] for name in symbols(slope) & self._rows.keys()]
                self.driven[i] |= "t" in symbols(slope) or (loops[others] != loops[i]).any()
        self.driven = np.isin(loops, loops[self.driven])
        near_zero = [(i, j, substitute(slope, {names[i]: ZERO, names[j]: ZERO})) for i, j, slope in slopes]
        self.regrows, self.feeds = self._regrowing(model, near_zero)

    @cached_property
    def _ranges(self) -> Ranges:
        return with_signs(self._model, self._now)

    def _may_be_positive(self, tree: Node) -> bool:
        return not (tree.value if tree.op == "number" else self._ranges.of(tree)[1]) <= 0

    def _slopes(self, model: Model) -> Iterator[tuple[int, int, Node]]:
        """(i, j, ∂/∂u_j of a reaction or a boundary flux of species i)."""
        for row, species in enumerate(model.species):
            for formula in (
                species.reaction,
                *(side.flux for side in species.boundary.values() if side.flux),
            ):
                for name in formula.names & self._rows.keys():
                    if not (slope := derivative(formula.tree, name)).equals(0):
                        yield row, self._rows[name], slope

    def _loops(self, slopes: list[tuple[int, int, Node]]) -> tuple[np.ndarray, np.ndarray]:
        """The label of each species' loop, and whether that may amplify."""
        pairs = np.array([(i, j) for i, j, _ in slopes], int).reshape(-1, 2)
        loops = strong_components(pairs, len(self._rows))
        gains = np.bincount(loops)[loops] > 1
        gains[[i for i, j, slope in slopes if i == j and self._may_be_positive(slope)]] = True
        return loops, gains

    def _regrowing(
        self, model: Model, near_zero: list[tuple[int, int, Node]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A loop whose slopes and transport never change cannot turn from decay to growth."""
        feeding = [(i, j, slope) for i, j, slope in near_zero if self._may_be_positive(slope)]
        loops, gains = self._loops(feeding)
        changing = {"t", *self._rows}
        varying = [i for i, j, slope in near_zero if loops[i] == loops[j] and symbols(slope) & changing]
        varying += [row for row, one in enumerate(model.species) if not one.fixed_transport(self._rows)]
        regrows = gains & np.isin(loops, loops[varying])
        fed, feeders = np.array([(i, j) for i, j, _ in feeding], int).reshape(-1, 2).T
        feeds = regrows.copy()
        while (feeds[fed] & ~feeds[feeders]).any():
            feeds[feeders[feeds[fed]]] = True
        return regrows, feeds & ~regrows
