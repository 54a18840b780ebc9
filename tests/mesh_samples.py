"""Gmsh scripts and small files that several tests of meshes share."""

import dolfinx
import numpy as np

OCC = 'SetFactory("OpenCASCADE");\n'
DISK = OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4;\n"
# The unit square in two halves, each of 2 × 2 blocks. Curve 7 is the line between them.
SQUARE = """
Point(1) = {0, 0, 0}; Point(2) = {0.5, 0, 0}; Point(3) = {1, 0, 0};
Point(4) = {1, 1, 0}; Point(5) = {0.5, 1, 0}; Point(6) = {0, 1, 0}; Point(7) = {5, 5, 5};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1}; Plane Surface(2) = {2};
Transfinite Curve{:} = 3; Transfinite Surface{:};
"""
GROUPS = """
Physical Surface("both") = {1, 2}; Physical Surface("half") = {1};
Physical Curve("entrée 1", 11) = {6}; Physical Curve(12) = {-6, 1, 7};
Physical Curve("seam", 13) = {7}; Physical Curve("top", 14) = {5}; Physical Point("stray") = {7};
"""
SIDES = {"left": 2, "right": 2, "bottom": 4, "top": 4, "all": 12}
FORMATS = [{"MshFileVersion": version, "Binary": binary} for version in (2.2, 4.1) for binary in (0, 1)]


def handwritten(nodes, elements):
    """A file of format 2.2 from {tag: point} and [(type, node tags…)]."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{tag} {x} {y} {z}" for tag, (x, y, z) in nodes.items()]
    lines += ["$EndNodes", "$Elements", len(elements)]
    lines += [f"{i} {kind} 0 {' '.join(map(str, tags))}" for i, (kind, *tags) in enumerate(elements, 1)]
    return "\n".join(map(str, [*lines, "$EndElements", ""])).encode()


def cell_counts(domain):
    return {name: domain.mesh.comm.allreduce(len(cells)) for name, cells in domain.regions.items()}


def middles(domain, name):
    mesh = domain.mesh
    local = dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, domain.facets(name))
    return np.concatenate(mesh.comm.allgather(local))
