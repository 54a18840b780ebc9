"""Random meshes, and the places on them where a species can live. Lengths are in units of the parameter L."""

from dataclasses import dataclass, field

LAYERS = {"core": 0.4, "shell": 0.7, "coat": 1}
WHOLE = "whole"  # the one layer of a mesh without groups


def pick(rng, *options):
    """One of the options. Repeat one to make it likelier."""
    return options[rng.integers(len(options))]


def chance(rng, probability):
    return bool(rng.random() < probability)


def about(rng, size):
    """Within a factor of three."""
    return float(f"{size * 3 ** rng.uniform(-1, 1):.2g}")


@dataclass(frozen=True)
class Place:
    kind: str  # cells, surface or pool
    layers: tuple = ()  # in which it lies, or beside which
    name: str = ""  # of a surface


@dataclass
class Mesh:
    table: dict | None
    axes: int = 0
    dimension: int = 0  # of a volume, with the symmetry
    layers: tuple = ()
    sides: dict = field(default_factory=dict)  # the layers beside each
    probes: list = field(default_factory=list)
    definitions: dict = field(default_factory=dict)  # X and Y, which are of the order 1

    @property
    def interfaces(self):
        return {f"{a}-{b}": (a, b) for a, b in zip(self.layers, self.layers[1:], strict=False)}

    @property
    def straight(self):
        """Whether x runs from the side `left` to the side `right`."""
        return "left" in self.sides

    def surfaces(self):
        return [Place("surface", layers, name) for name, layers in (self.sides | self.interfaces).items()]

    def borders(self, layers):
        """The sides and interfaces that bound these layers."""
        sides = [name for name, beside in self.sides.items() if set(beside) & set(layers)]
        return sides + [name for name, pair in self.interfaces.items() if len(set(pair) & set(layers)) == 1]


def draw_mesh(rng):
    shape = pick(
        rng, *["interval"] * 36, *["rectangle"] * 5, *["disk"] * 3, "sphere", "box", "pools", "pools"
    )
    if shape == "pools":
        return Mesh(None, dimension=3)
    table = {"shape": shape}
    axes = {"interval": 1, "rectangle": 2, "disk": 2}.get(shape, 3)
    is_round = shape in ("disk", "sphere")
    symmetry = {"interval": pick(rng, 0, 0, 1, 2), "rectangle": pick(rng, 0, 0, 0, 1)}.get(shape, 0)
    if symmetry:
        table["symmetry"] = ["cylindrical", "spherical"][symmetry - 1]
    origin = 0 if is_round else pick(rng, 0, 0, 0.5)
    if origin:
        table["origin"] = [f"{origin}*L", *[0] * (axes - 1)]
    layers = (WHOLE,)
    table["size"] = "L"
    if shape != "sphere" and chance(rng, 0.55):
        layers = pick(rng, ("core", "coat"), ("core", "coat"), tuple(LAYERS))
        table["layers"] = {name: f"{origin + LAYERS[name]}*L" for name in layers}

    sides = {"all": layers[-1:]} if shape == "disk" else {}
    if not is_round:
        if not symmetry and len(layers) == 1 and chance(rng, 0.2):
            table["periodic"] = ["x"]
        else:
            sides = {"right": layers[-1:]} | ({} if symmetry and not origin else {"left": layers[:1]})
    if shape == "rectangle":
        if chance(rng, 0.3):
            table["periodic"] = [*table.get("periodic", []), "y"]
        else:
            sides["top"] = layers

    if axes < 3 and chance(rng, 0.18 if axes == 1 else 0.08):
        table["tolerance"] = pick(rng, 1e-2, 1e-2, 2e-3) if axes == 1 else 3e-2
    elif axes == 1:
        table |= {"cells": int(rng.integers(10, 25)), "degree": pick(rng, 1, 2, 2, 2, 3)}
    else:
        table["cells"] = 3 if shape == "box" else 5

    points = [[origin + x, 0.31, 0.43][:axes] for x in (0.13, 0.57, 0.88)]
    probes = [] if shape == "sphere" else [[f"{value:g}*L" for value in point] for point in points]
    definitions = {"X": "(x/L + 1)/2" if is_round else f"x/L - {origin}", "Y": "y/L" if axes > 1 else "0"}
    dimension = 2 if shape == "sphere" else axes + symmetry
    return Mesh(table, axes, dimension, layers, sides, probes, definitions)


def draw_place(rng, mesh, others):
    """The first species lives in cells, if there are any."""
    if not mesh.table:
        return Place("pool")
    kind = pick(rng, "cells", "cells", "cells", "surface", "pool") if others else "cells"
    if kind == "pool":
        return Place("pool")
    if kind == "surface" and mesh.surfaces():
        return pick(rng, *mesh.surfaces(), *[place for place in others if place.kind == "surface"] * 3)
    if chance(rng, 0.6):
        return Place("cells", mesh.layers)
    chosen = tuple(name for name in mesh.layers if chance(rng, 0.5))
    return Place("cells", chosen or (pick(rng, *mesh.layers),))


def meeting_place(mesh, places):
    """Where species of these places can react, or None. It is an interface if they share no cells."""
    surfaces = {place for place in places if place.kind == "surface"}
    bulks = [set(place.layers) for place in places if place.kind == "cells"]
    if not surfaces:
        if not bulks:
            return Place("pool")
        if shared := set.intersection(*bulks):
            return Place("cells", tuple(name for name in mesh.layers if name in shared))
    for surface in mesh.surfaces():
        sides = 1 if surface.name in mesh.interfaces else len(surface.layers)
        if surfaces <= {surface} and all(len(bulk & set(surface.layers)) == sides for bulk in bulks):
            return surface
    return None
