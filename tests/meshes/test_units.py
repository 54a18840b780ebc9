"""A change of the unit of length changes nothing else."""

import numpy as np
import pytest
from mesh_samples import DISK

from fracrd.meshes import MeshError
from fracrd.meshes.location.probes import Probes
from fracrd.meshes.location.transfer import interpolate_across
from fracrd.meshes.reading.files import read_mesh
from fracrd.meshes.shapes.building import build_shape
from fracrd.meshes.spaces import lagrange_space, node_coordinates
from fracrd.meshes.summary import measure

SLOPE = np.array([1.0, 2.0, 3.0])
POINTS = {
    "interval": (0.3, 0, 0),
    "rectangle": (0.3, 1, 0),
    "box": (0.3, 0.7, 0.1),
    "disk": (0.6, 0.79, 0),
    "sphere": (0.6, 0.48, 0.64),
    "ball": (0.3, -0.2, 0.9),
    "file": (0.6, 0.79, 0),
}


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize("shape", POINTS)
def test_groups_probes_and_transfer(comm, write_msh, facet_counts, shape, scale):
    def build(length, cells):
        if shape == "file":
            return read_mesh(
                comm, write_msh(DISK, name=f"{length}.msh", ElementOrder=2, ScalingFactor=length)
            )
        axes = {"rectangle": 2, "box": 3}.get(shape, 1)
        return build_shape(comm, shape, (length,) * axes, (cells,) * axes, 2, (0,) if axes == 3 else ())

    def observe(length):
        source, target = build(length, 3), build(length, 2)
        space, other = lagrange_space(source, 2), lagrange_space(target, 3)
        values = (node_coordinates(source, space) / length @ SLOPE)[None]
        probe = Probes(source, space, length * np.array(POINTS[shape])).sample(values)
        with pytest.raises(MeshError, match="outside"):
            Probes(source, space, length * np.array([0.5, 1.6, 0]))
        moved = np.concatenate(comm.allgather(interpolate_across(source, space, values, target, other)[0]))
        size = measure(source) / length**source.mesh.topology.dim
        return (facet_counts(source), source.warnings), [size, *probe.ravel(), *np.sort(moved)]

    (names, numbers), (expected_names, expected) = observe(scale), observe(1.0)
    assert names == expected_names
    np.testing.assert_allclose(numbers, expected, atol=1e-7)
