"""The kinds of compartment that are saved in different ways."""

from typing import Literal

from fracrd.fem.compartments.layout import Compartment, Layout

Kind = Literal["whole", "cells", "facets", "points", "pool"]


def kind_of(layout: Layout, compartment: Compartment) -> Kind:
    """The facets of a line are "points". They and a pool have a mesh only for the sake of their matrices."""
    if compartment.space is layout.whole:
        return "whole"
    kind = compartment.place.kind
    return "points" if kind == "facets" and layout.whole.dimension == 1 else kind
