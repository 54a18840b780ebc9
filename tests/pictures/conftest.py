import itertools

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

import fracrd

GMSH_TYPES = {"line": 1, "triangle": 2, "quadrilateral": 3, "hexahedron": 5}


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Run immobile species, whose fields are then known: initial + reaction·t."""

    def run(mesh, end=0.1, step=0.1, output=None, in_memory=False, **species):
        folder = tmp_path_factory.mktemp("run")
        if "points" in mesh:
            mesh = {"file": str(write_msh(folder / "mesh.msh", mesh)), "degree": mesh.get("degree", 2)}
        tables = {
            name: table if isinstance(table, dict) else {"initial": table} for name, table in species.items()
        }
        case = {
            "mesh": mesh,
            "species": {name: {"diffusivity": 0, **table} for name, table in tables.items()},
            "time": {"end": end} | ({"step": step} if step else {"tolerance": 1e-3}),
            "output": {"pictures": False, **(output or {})},
        }
        return fracrd.solve(case) if in_memory else fracrd.run(case, folder / "out", quiet=True)

    return run


def write_msh(path, mesh):
    points = [[*point, 0, 0][:3] for point in np.asarray(mesh["points"], float).tolist()]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    groups = mesh.get("groups", ["all"] * len(mesh["cells"]))  # the name of each cell's group
    tags = {name: k + 1 for k, name in enumerate(dict.fromkeys(groups))}
    names = [f'{mesh.get("dimension")} {tag} "{name}"' for name, tag in tags.items()]
    lines += ["$PhysicalNames", len(names), *names, "$EndPhysicalNames"] * ("groups" in mesh)
    lines += ["$Nodes", len(points)]
    lines += [f"{k + 1} {x!r} {y!r} {z!r}" for k, (x, y, z) in enumerate(points)]
    lines += ["$EndNodes", "$Elements", len(mesh["cells"])]
    for k, cell in enumerate(mesh["cells"]):
        nodes, tag = " ".join(str(node + 1) for node in cell), tags[groups[k]]
        lines.append(f"{k + 1} {GMSH_TYPES[mesh['kind']]} 2 {tag} {tag} {nodes}")
    path.write_text("\n".join(map(str, [*lines, "$EndElements\n"])))
    return path


@pytest.fixture(scope="session")
def lattice():
    """A mesh of segments, quadrilaterals or hexahedra with these coordinates along its axes."""

    def mesh(*axes, degree=2, group=None):
        shape = [len(axis) for axis in axes]
        square = [(0, 0), (1, 0), (1, 1), (0, 1)]
        corners = [[(0,), (1,)], square, [(*corner, z) for z in (0, 1) for corner in square]][len(axes) - 1]
        cells = [
            np.ravel_multi_index(np.add(origin, corners).T, shape)
            for origin in itertools.product(*(range(n - 1) for n in shape))
        ]
        kind = ["line", "quadrilateral", "hexahedron"][len(axes) - 1]
        points = np.array(list(itertools.product(*axes)))
        made = {"points": points, "cells": cells, "kind": kind, "degree": degree, "dimension": len(axes)}
        return made | ({"groups": [group(*points[cell].mean(axis=0)) for cell in cells]} if group else {})

    return mesh


@pytest.fixture(scope="session")
def shares():
    """Where each pixel of an image or file lies on the colour scale, from 0 to 1; NaN if it is off it."""
    from scipy.spatial import KDTree

    scale = KDTree(255 * colormaps["viridis"](np.arange(256))[:, :3])

    def read(image, slack=6):
        pixels = image if isinstance(image, np.ndarray) else np.asarray(Image.open(image))
        index = scale.query(pixels[..., :3], distance_upper_bound=slack)[1]
        return np.where(index < 256, index / 255, np.nan)

    return read


@pytest.fixture(scope="session")
def patches():
    """The large coloured rectangles of `shares`, in reading order, each with its bottom row first."""
    from scipy import ndimage

    def find(shares):
        solid = ndimage.binary_opening(ndimage.binary_closing(np.isfinite(shares)), np.ones((3, 3)))
        boxes = ndimage.find_objects(ndimage.label(solid)[0])
        large = [box for box in boxes if min(shares[box].shape) > 0.03 * shares.shape[1] + 10]
        return [
            shares[box][::-1] for box in sorted(large, key=lambda box: (box[0].start // 40, box[1].start))
        ]

    return find
