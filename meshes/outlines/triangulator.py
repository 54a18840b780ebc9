"""The process in which Gmsh fills a plane with triangles: `python triangulator.py FOLDER`.

The folder's `input.npz` has `vertices`, `edges` to keep whole, and the `size` of the largest cells.
`output.npz` gets `triangles` of a box about them, and the `points`, of which the vertices are the first.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

_DELAUNAY = 5
_GROWTH = 0.35  # of the cells' size with the distance from a shorter edge


def triangulate(vertices: np.ndarray, edges: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    # The default, which advances a front, can leave the inside of a closed border empty.
    gmsh.option.setNumber("Mesh.Algorithm", _DELAUNAY)
    gmsh.option.setNumber("Mesh.Smoothing", 3)
    geo = gmsh.model.geo
    left, bottom = vertices.min(axis=0) - size
    right, top = vertices.max(axis=0) + size
    box = [(left, bottom), (right, bottom), (right, top), (left, top)]
    tags = [geo.addPoint(x, y, 0) for x, y in [*vertices.tolist(), *box]]
    lines = [geo.addLine(tags[one], tags[other]) for one, other in edges.tolist()]
    for line in lines:
        geo.mesh.setTransfiniteCurve(line, 2)
    frame = [geo.addLine(tags[k - 4], tags[(k + 1) % 4 - 4]) for k in range(4)]
    surface = geo.addPlaneSurface([geo.addCurveLoop(frame)])
    geo.synchronize()
    gmsh.model.mesh.embed(1, lines, 2, surface)
    _grade(
        gmsh.model.mesh.field,
        np.array(tags)[edges],
        np.linalg.norm(np.ptp(vertices[edges], axis=1), axis=1),
        size,
    )
    gmsh.model.mesh.generate(2)
    nodes, places, _ = gmsh.model.mesh.getNodes()
    given = [gmsh.model.mesh.getNodes(0, tag)[0][0] for tag in tags[: len(vertices)]]
    order = np.concatenate([given, np.setdiff1d(nodes, given)]).astype(int)
    numbers = np.empty(order.max() + 1, int)
    numbers[order] = np.arange(len(order))
    points = np.empty((len(order), 2))
    points[numbers[nodes]] = places.reshape(-1, 3)[:, :2]
    return points, numbers[gmsh.model.mesh.getElementsByType(2)[1]].reshape(-1, 3)


def _grade(fields: Any, ends: np.ndarray, lengths: np.ndarray, size: float) -> None:
    """Cells grow from each edge's length to the `size`. Edges within a factor of two share a field."""
    octaves = np.rint(np.log2(size / lengths))
    limits = []
    for octave in np.unique(octaves[octaves > 0]):
        distance = fields.add("Distance")
        fields.setNumbers(distance, "PointsList", np.unique(ends[octaves == octave]).tolist())
        least = size / 2**octave
        limits.append(fields.add("Threshold"))
        reach = least / 2 + (size - least) / _GROWTH
        settings = {
            "InField": distance,
            "SizeMin": least,
            "SizeMax": size,
            "DistMin": least / 2,
            "DistMax": reach,
        }
        for name, value in settings.items():
            fields.setNumber(limits[-1], name, value)
    smallest = fields.add("Min")
    fields.setNumbers(smallest, "FieldsList", limits)
    fields.setAsBackgroundMesh(smallest)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    # Gmsh's window toolkit saves preferences in the home folder, even with no window.
    os.environ["HOME"] = os.environ["XDG_CONFIG_HOME"] = str(folder)
    with np.load(folder / "input.npz") as given:
        points, triangles = triangulate(given["vertices"], given["edges"], float(given["size"]))
    np.savez(folder / "output.npz", points=points, triangles=triangles)
