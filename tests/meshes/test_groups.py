"""Groups of cells and facets, and the names that they go by."""

import numpy as np
import pytest
from mesh_samples import FORMATS, GROUPS, SQUARE

from fracrd.meshes import MeshError
from fracrd.meshes.reading.files import read_mesh
from fracrd.meshes.shapes.building import build_shape
from fracrd.meshes.symmetry import with_symmetry


def centres(domain):
    return domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0]].mean(axis=1)


@pytest.mark.parametrize("options", FORMATS[::3])
@pytest.mark.parametrize("script", ["", "Recombine Surface{2};"])
def test_cell_groups_by_name_and_number(comm, write_msh, options, script):
    script += 'Physical Surface("ﬁne part", 40) = {2};'
    domain = read_mesh(comm, write_msh(SQUARE + GROUPS + script, **options))
    x = centres(domain)[:, 0]
    for name, inside in {"both": x > 0, "half": x < 0.5, "40": x > 0.5, "finepart": x > 0.5}.items():
        np.testing.assert_array_equal(domain.cells(name), np.flatnonzero(inside))
    with pytest.raises(MeshError, match=r"no cell group 'core'; this mesh has both, .*half"):
        domain.cells("core")
    with pytest.raises(MeshError, match="which is a group of cells"):
        domain.facets("half")
    with pytest.raises(MeshError, match="inside the mesh"):
        domain.facets("seam")


def test_a_name_wins_over_a_number(comm, write_msh, facet_counts):
    script = 'Physical Curve("2", 1) = {6}; Physical Curve("1", 2) = {1, 2}; Physical Surface(9) = {1, 2};'
    counts = facet_counts(read_mesh(comm, write_msh(SQUARE + script)))
    assert (counts["2"], counts["1"]) == (2, 4)


def test_the_axis_of_symmetry_is_not_part_of_all(comm, facet_counts):
    domain = with_symmetry(build_shape(comm, "rectangle", (1.0, 1.0), (2, 3), 1), "cylindrical")
    assert facet_counts(domain)["all"] == 2 + 3 + 2
    with pytest.raises(MeshError, match="needs a line along x, not 2D"):
        with_symmetry(domain, "spherical")
    with pytest.raises(MeshError, match="reaches x = -1"):
        with_symmetry(build_shape(comm, "disk", (1.0,), (2,), 1), "cylindrical")
