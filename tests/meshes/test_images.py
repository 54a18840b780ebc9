"""Meshes of masks and label images."""

import basix
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from PIL import Image
from scipy import ndimage

import fracrd
from fracrd.case.functions import samples_of
from fracrd.case.source import open_case
from fracrd.data.images import open_stack
from fracrd.data.images.labels import read_labels
from fracrd.errors import InputError
from fracrd.meshes.domain import cell_facets, coordinate_element
from fracrd.meshes.outlines.smoothing import smoothed
from fracrd.meshes.outlines.tracing import cross, trace
from fracrd.meshes.summary import count_pieces
from fracrd.simulation.domain import build_domain

# As the image is displayed: a cell with a nucleus above its middle and to the right.
ROW, COLUMN = np.indices((60, 80)) + 0.5
CELL = (np.hypot(COLUMN - 36, ROW - 30) < 25).astype(np.uint8) + (np.hypot(COLUMN - 44, ROW - 22) < 8)
MASK = 255 * (CELL > 0).astype(np.uint8)
NAMES = {"cytosol": 1, "nucleus": 2}
COLOURS = np.array([(0, 0, 0), (255, 0, 0), (0, 0, 255)], np.uint8)


def case(path, **mesh):
    species = {"u": {"diffusivity": 1, "initial": 1}}
    return {"mesh": {"file": str(path)} | mesh, "species": species, "time": {"end": 0.1}}


def built(path, **mesh):
    return build_domain(open_case(case(path, **mesh), {}).validated().mesh, MPI.COMM_SELF)


def saved(path, pixels, palette=None, **options):
    if path.suffix == ".tif":
        tifffile.imwrite(path, pixels, **options)
        return path
    image = Image.fromarray(pixels)
    if palette is not None:
        image.putpalette(np.asarray(palette, np.uint8).tobytes())
    image.save(path, **options)
    return path


def labels_of(path, *named):
    with open_stack(path) as stack:
        return read_labels(stack, named).T[::-1]


def areas(domain):
    points, weights = basix.make_quadrature(basix.CellType.triangle, 2)
    slopes = coordinate_element(basix.CellType.triangle, 2).tabulate(1, points)[1:, None, :, :, 0]
    geometry = domain.mesh.geometry
    sizes = abs(cross(*slopes @ geometry.x[geometry.dofmaps[0]]) @ weights)
    return {name: sizes[cells].sum() for name, cells in domain.regions.items()}


def length(domain, name):
    cells, sides = np.nonzero(np.isin(cell_facets(domain.mesh), domain.facets(name)))
    nodes = domain.mesh.geometry.dofmaps[0][
        cells[:, None], np.array([(1, 3, 2), (2, 4, 0), (0, 5, 1)])[sides]
    ]
    s = np.linspace(0, 1, 20)
    curves = (
        np.transpose([(1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)])
        @ domain.mesh.geometry.x[nodes]
    )
    return np.linalg.norm(np.diff(curves, axis=1), axis=2).sum()


def test_areas_are_the_pixels_and_lengths_those_of_the_true_shapes(tmp_path):
    image = np.zeros((120, 160), np.uint16)
    row, column = np.indices(image.shape) + 0.5
    disk = np.hypot(column - 60, row - 60) < 45
    image[disk] = 1 + (np.arctan2(row - 60, column - 60) % (2 * np.pi) // (2 * np.pi / 3))[disk]  # three meet
    image[np.hypot(column - 80, row - 75) < 9] = 0
    image[:30, 130:] = 300  # an island in the upper right corner
    domain = built(saved(tmp_path / "a.png", image), size=16, labels={"two": [1, 2]}, cells=12)
    pixels = {str(label): (image == label).sum() / 100 for label in (1, 2, 3, 300)}
    assert areas(domain) == pytest.approx(pixels | {"two": pixels["1"] + pixels["2"]}, rel=1e-5)
    assert count_pieces(domain.mesh) == 2
    assert length(domain, "outline") == pytest.approx(2 * np.pi * 4.5 + 6, rel=3e-3)
    assert length(domain, "holes") == pytest.approx(2 * np.pi * 0.9, rel=1e-2)
    assert [length(domain, side) for side in ("right", "top")] == pytest.approx([3, 3])


def test_thin_lines_part_objects_and_stay_whole(tmp_path):
    image = np.ones((24, 24), np.uint8) - np.eye(24, dtype=np.uint8)
    image[np.arange(10, 24), np.arange(14)] = 2
    domain = built(saved(tmp_path / "a.png", image), size=[24, 48], cells=8)
    assert count_pieces(domain.mesh) == 2
    assert areas(domain) == pytest.approx({"1": 2 * (image == 1).sum(), "2": 28}, rel=1e-2)


@given(st.integers(0, 999), st.integers(2, 5), st.sampled_from([0, 1, 2]))
def test_smooth_borders_keep_every_labels_area(seed, count, blur):
    noise = np.random.default_rng(seed).normal(size=(count, 14, 11))
    labels = ndimage.gaussian_filter(noise, (0, blur, blur)).argmax(axis=0)
    chains = smoothed(trace(labels))
    swept = cross(chains.points[chains.segments], chains.points[chains.segments + 1]) / 2
    left, right = chains.sides[chains.owners[chains.segments]].T
    for label in range(count):
        area = swept[left == label].sum() - swept[right == label].sum()
        assert area == pytest.approx((labels == label).sum(), rel=0.02, abs=0.5)


@pytest.mark.parametrize(
    ("name", "pixels", "options"),
    [
        ("a.png", CELL.astype(np.uint16), {}),
        ("a.png", np.dstack([CELL] * 3), {}),
        ("a.png", np.dstack([CELL + 9 * (CELL == 0).astype(np.uint8), MASK]), {}),
        ("a.png", CELL, {"palette": COLOURS}),
        ("a.png", CELL, {"palette": 255 - COLOURS}),
        ("a.png", CELL, {"palette": np.repeat([0, 128, 255], 3)}),
        ("a.png", np.array([1, 2, 0], np.uint8)[CELL], {"palette": np.repeat([2, 0, 1], 3)}),
        ("a.bmp", CELL, {}),
        ("a.tif", CELL.astype(np.int32), {"compression": "zlib"}),
        ("a.tif", np.where(CELL, CELL, np.nan).astype(np.float32), {"imagej": True}),
        ("a.tif", CELL, {"colormap": np.arange(768, dtype=np.uint16).reshape(3, 256)}),
    ],
)
def test_labels_are_read_however_they_are_saved(tmp_path, name, pixels, options):
    np.testing.assert_array_equal(labels_of(saved(tmp_path / name, pixels, **options), 1, 2), CELL)


def test_colours_are_labels(tmp_path):
    found = labels_of(saved(tmp_path / "a.png", COLOURS[CELL]), 0xFF0000, 0xFF)
    np.testing.assert_array_equal(found, np.array([0, 0xFF0000, 0xFF])[CELL])


@pytest.mark.parametrize(
    ("name", "pixels", "options"),
    [
        ("a.png", MASK, {}),
        ("a.png", CELL > 0, {}),
        ("a.tif", CELL > 0, {}),
        ("a.png", MASK, {"palette": np.repeat(np.arange(256)[::-1], 3)}),
        ("a.png", ndimage.gaussian_filter(MASK, 0.6), {}),
        ("a.png", ndimage.gaussian_filter(257 * MASK.astype(np.uint16), 1.5), {}),
        ("a.png", np.dstack([np.full((*CELL.shape, 3), 200, np.uint8), ndimage.uniform_filter(MASK, 3)]), {}),
        ("a.tif", ndimage.gaussian_filter(MASK / 255, 1), {}),
        ("a.jpg", MASK, {"quality": 40}),
        ("a.jpg", COLOURS[MASK // 255], {"quality": 75}),
    ],
)
def test_a_mask_is_one_object_even_if_it_is_blurred(tmp_path, name, pixels, options):
    found = labels_of(saved(tmp_path / name, pixels, **options), 1)
    assert np.count_nonzero(found != (CELL > 0)) <= 0.01 * np.count_nonzero(CELL)


@pytest.mark.parametrize(
    ("name", "pixels", "mesh", "message"),
    [
        ("a.jpg", CELL, {}, "has many shades"),
        ("a.jpg", 100 * CELL, {}, "has many shades"),
        ("a.jpg", COLOURS[CELL], {}, "has many shades"),
        (
            "a.png",
            ndimage.gaussian_filter(np.array([0, 30, 250], np.uint8)[CELL], 0.7),
            {},
            "has many shades",
        ),
        ("a.png", np.random.default_rng(0).integers(256, size=(50, 50), dtype=np.uint8), {}, "threshold it"),
        ("a.png", 0 * CELL, {}, "has no object"),
        (
            "a.png",
            100 * CELL,
            {"labels": NAMES},
            "no pixel with the label 1, 2 of mesh.labels; it has 100, 200",
        ),
        ("a.png", COLOURS[CELL], {"labels": {"a": "#FF0000"}}, 'does not name: "#0000ff"'),
        ("a.tif", np.array([CELL] * 5), {}, "holds 5 images"),
        ("a.tif", CELL.astype(np.int16) - 1, {}, "has negative"),
        ("a.png", CELL, {"labels": {"bath": 0}}, "mesh.labels.bath.*: needs a whole number from 1"),
        ("a.png", CELL, {"labels": {"a": 1, "b": 1}}, "mesh.labels.b: .* already named a"),
        ("a.png", CELL, {"layers": {"a": 1}}, "mesh.layers: an image has its own groups"),
    ],
)
def test_what_is_no_label_image_is_refused(tmp_path, name, pixels, mesh, message):
    with pytest.raises(InputError, match=message):
        built(saved(tmp_path / name, pixels), size=8, **mesh)


def test_the_size_is_a_tiffs_own_or_is_asked_for(tmp_path):
    path = saved(tmp_path / "a.tif", CELL, imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    assert areas(built(path, cells=6))["2"] == pytest.approx((CELL == 2).sum() / 16)
    with pytest.raises(InputError, match=r"give its width as mesh\.size"):
        built(saved(tmp_path / "a.png", CELL))


def test_a_run_has_the_places_of_a_function_and_resumes_without_image_or_gmsh(tmp_path, monkeypatch):
    path = saved(tmp_path / "cell.png", CELL)
    tables = case(path, size=8, labels=NAMES, tolerance=0.03, cells=6)
    tables["species"]["u"]["initial"] = "x"
    integrals = {"area": "inside(nucleus)", "of_x": "x*inside(nucleus)", "of_y": "y*inside(nucleus)"}
    tables["output"] = {"integrals": integrals, "pictures": False, "times": [0.1]}
    picture = (
        open_case(tables | {"functions": {"f": {"file": str(path), "size": 8}}}, {})
        .validated()
        .functions["f"]
    )
    x, y = samples_of(picture).axes
    i, j = np.nonzero(samples_of(picture).values > 1.5 / 255)
    fracrd.run(tables, out=tmp_path / "run")
    path.unlink()
    monkeypatch.delattr("fracrd.case.image_mesh.mesh_labels")
    summary = fracrd.resume(tmp_path / "run", overrides={"time.end": 0.2}).summary
    found = [summary[name][-1] for name in integrals]
    assert found == pytest.approx(np.array([len(i), x[i].sum(), y[j].sum()]) / 100, rel=1e-3)
