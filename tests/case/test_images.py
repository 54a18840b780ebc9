"""Images and stacks, as microscopes and ImageJ save them."""

import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from support import DATA

import fracrd
from fracrd import InputError
from fracrd.case.functions import samples_of
from fracrd.case.source import open_case
from fracrd.data.images import open_stack

MOVIE = np.arange(5 * 6 * 7, dtype=np.uint8).reshape(5, 6, 7)
UPRIGHT = MOVIE[:, ::-1].transpose(0, 2, 1)
RED = np.array([[65535] * 256, [0] * 256, [0] * 256], np.uint16)


def frames(path, channel=None):
    with open_stack(path, channel) as stack:
        values = np.array([stack.frame(k) for k in range(stack.frames)])
        assert values.shape[1:] == stack.shape
        return values


def function(path, **keys):
    case = {"mesh": {"shape": "interval", "cells": 32}, "species": {"u": {"initial": 0}}, "time": {"end": 1}}
    case |= {"parameters": {"k": 2}, "functions": {"f": {"file": path, **keys}}}
    return samples_of(open_case(case).validated().functions["f"])


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize(("kind", "white"), [(np.uint8, 255), (np.uint16, 65535)])
def test_an_image_starts_at_its_lower_left(tmp_path, suffix, kind, white):
    path = (tmp_path / "image").with_suffix(suffix)
    Image.fromarray(np.array([[white, 0, 1], [0, 7, 0]], kind)).save(path)
    np.testing.assert_allclose(frames(path)[0], np.array([[0, white], [7, 0], [0, 1]]) / white)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_colour_transparency_and_damage(tmp_path, suffix):
    path = (tmp_path / "a").with_suffix(suffix)
    Image.fromarray(np.array([[[255, 255, 255, 51], [0, 255, 0, 255]]], np.uint8)).save(path)
    np.testing.assert_allclose(frames(path).ravel(), [0.2, 0.587])
    path.write_bytes(path.read_bytes()[:45])
    with pytest.raises(InputError, match=rf"a\{suffix}: is damaged"):
        frames(path)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits", "zstd"])
def test_each_sample_type(tmp_path, order, compression):
    for kind in ("u1", "u2", "u4", "u8", "i2", "i4", "f2", "f4", "f8"):
        predictor = compression == "zlib" and kind != "u8"
        options = {"byteorder": order, "compression": compression, "predictor": predictor}
        tifffile.imwrite(tmp_path / "a.tif", MOVIE.astype(kind), **options)
        largest = 1 if kind[0] == "f" else float(np.iinfo(kind).max)
        np.testing.assert_allclose(frames(tmp_path / "a.tif"), UPRIGHT / largest)


@pytest.mark.parametrize(
    "options",
    [
        {"colormap": RED},
        {"photometric": "miniswhite"},
        {"imagej": True},
        {"imagej": True, "truncate": True, "byteorder": ">", "metadata": {"axes": "TYX"}},
        {"ome": True, "metadata": {"axes": "TYX"}},
        {"bigtiff": True, "tile": (16, 16), "metadata": None},
    ],
)
def test_stored_values_whatever_the_display_and_the_layout(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", MOVIE, **options)
    np.testing.assert_allclose(frames(tmp_path / "a.tif"), UPRIGHT / 255)
    with open_stack(tmp_path / "a.tif") as stack:
        assert stack.stored(3)[0][..., 0].tolist() == UPRIGHT[3].tolist()


def test_pages_appended_one_by_one_after_a_preview(tmp_path):
    for image in (MOVIE[0, :2], *MOVIE):
        tifffile.imwrite(tmp_path / "a.tif", image, append=True)
    np.testing.assert_allclose(frames(tmp_path / "a.tif"), UPRIGHT / 255)


@pytest.mark.parametrize("cuts", [[1], [2], [3], [2, 3]])
def test_groups_of_pages_of_unequal_length(tmp_path, cuts):
    for group in np.split(np.tile(MOVIE, (2, 1, 1)), np.multiply(cuts, 2)):
        tifffile.imwrite(tmp_path / "a.tif", group, append=True, photometric="minisblack")
    np.testing.assert_allclose(frames(tmp_path / "a.tif"), np.tile(UPRIGHT, (2, 1, 1)) / 255)


def test_colour_in_planes_and_packed_bits(tmp_path):
    planes = np.multiply.outer([1000, 2000, 4000], np.ones((2, 2))).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", planes, photometric="rgb", planarconfig="separate")
    np.testing.assert_allclose(frames(tmp_path / "a.tif"), (299 + 2 * 587 + 4 * 114) / 65535)
    tifffile.imwrite(tmp_path / "a.tif", planes[2], bitspersample=12)
    np.testing.assert_allclose(frames(tmp_path / "a.tif"), 4000 / 4095)
    tifffile.imwrite(tmp_path / "a.tif", np.eye(2, dtype=bool))
    assert frames(tmp_path / "a.tif").tolist() == [[[0, 1], [1, 0]]]
    tifffile.imwrite(tmp_path / "a.tif", np.full((16, 16, 3), [200, 50, 0], np.uint8), compression="jpeg")
    np.testing.assert_allclose(frames(tmp_path / "a.tif"), (200 * 0.299 + 50 * 0.587) / 255, atol=0.01)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_against_pillow(tmp_path, orientation):
    image = Image.fromarray(MOVIE[0])
    image.getexif()[274] = orientation
    image.save(tmp_path / "a.png", exif=image.getexif())
    tifffile.imwrite(tmp_path / "a.tif", MOVIE[0], extratags=[(274, "H", 1, orientation)])
    for name in ("a.tif", "a.png"):
        shown = np.asarray(ImageOps.exif_transpose(image))
        np.testing.assert_allclose(frames(tmp_path / name)[0], shown[::-1].T / 255)


@pytest.mark.parametrize(("kind", "axes"), [("imagej", "TCYX"), ("ome", "CTYX"), ("ome", "TCYX")])
def test_a_channel_is_chosen(tmp_path, kind, axes):
    both = np.stack([0 * MOVIE, MOVIE], axes.index("C"))
    tifffile.imwrite(tmp_path / "a.tif", both, metadata={"axes": axes}, **{kind: True})
    samples = function(tmp_path / "a.tif", size=1, channel="k", frame="k + 1")
    np.testing.assert_allclose(samples.values, UPRIGHT[2] / 255)
    with pytest.raises(InputError, match="has 2 channels; choose one with `channel`"):
        frames(tmp_path / "a.tif")
    with pytest.raises(InputError, match=r"functions\.f\.frame: .* holds only 5 images"):
        function(tmp_path / "a.tif", size=1, channel=1, frame=6)


OME = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}


@pytest.mark.parametrize(
    ("kind", "metadata", "pixel", "interval"),
    [
        ("imagej", {"unit": "um", "finterval": 0.2}, (0.25, 0.5), 0.2),
        ("imagej", {"unit": r"\u00B5m", "finterval": 2, "tunit": "min"}, (0.25, 0.5), 120),
        ("imagej", {"unit": "mm", "fps": 7}, (250, 500), None),
        ("imagej", {"unit": "pixel"}, None, None),
        ("ome", OME | {"TimeIncrement": 200, "TimeIncrementUnit": "ms"}, (0.25, 0.5), 0.2),
        ("shaped", {}, None, None),
    ],
)
def test_the_scales_that_a_file_states(tmp_path, kind, metadata, pixel, interval):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, MOVIE, resolution=(4, 2), metadata={"axes": "TYX"} | metadata, **{kind: True})
    with open_stack(path) as stack:
        assert (stack.calibration.pixel_size, stack.calibration.interval) == (pixel, interval)
    if pixel:
        assert [axis[-1] for axis in function(path).axes] == [6.5 * pixel[0], 5.5 * pixel[1]]
    else:
        with pytest.raises(InputError, match="size: is required"):
            function(path)


def test_time_stamps(tmp_path):
    planes = {"DeltaT": [500, 600, 1600, 1700, 1800], "DeltaTUnit": ["ms"] * 5}
    tifffile.imwrite(tmp_path / "a.tif", MOVIE, ome=True, metadata={"axes": "TYX", "Plane": planes})
    with open_stack(tmp_path / "a.tif") as stack:
        np.testing.assert_allclose(stack.calibration.times, [0, 0.1, 1.1, 1.2, 1.3])


def test_what_is_refused_before_any_decoding(tmp_path):
    path = tmp_path / "a.tif"
    for options in ({"imagej": True}, {"compression": "zlib", "metadata": None}):
        tifffile.imwrite(path, np.tile(MOVIE, (1, 20, 20)), **options)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(InputError, match="not saved to its end"):
            open_stack(path)
    tifffile.imwrite(path, np.stack([MOVIE, MOVIE]), imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match=r"along 2 axes \(2 × 5\)"):
        open_stack(path)
    for shape, limit in [((6000, 6000), "25 million pixels"), ((129, 4000, 4000), "2 billion pixels")]:
        tifffile.imwrite(path, shape=shape, dtype=np.uint8)  # a sparse file
        with pytest.raises(InputError, match=limit):
            open_stack(path)
    path.unlink()


def test_a_stored_run_goes_on_with_the_values_that_it_began_with(tmp_path):
    """Its rate is the sum of two TIFFs' displayed colours, and three tables that are now read otherwise."""
    rate = 0.299 + 0.8 + 3 + 0.25 + 2
    folder = shutil.copytree(DATA / "format-2" / "readings", tmp_path / "stored")
    assert fracrd.load(folder).summary["u_mean"][-1] == pytest.approx(rate / 2)
    longer = fracrd.resume(folder, overrides={"time.end": 1, "output.times": [0, 0.5, 1]}, quiet=True)
    assert longer.summary["u_mean"][-1] == pytest.approx(rate)
    fracrd.run(folder / "case.toml", tmp_path / "again", quiet=True)
    assert fracrd.solve(tmp_path / "again" / "case.toml").summary["u_mean"][-1] == pytest.approx(rate)

    case = open_case(folder / "case.toml").document
    case["functions"] = {"red": case["functions"]["red"]}
    case["functions"]["red"]["file"] = shutil.copy(folder / case["functions"]["red"]["file"], tmp_path)
    fracrd.run(case, tmp_path / "new", overrides={"species.u.reaction": "red(x, 0)"}, quiet=True)
    assert fracrd.solve(tmp_path / "new" / "case.toml").summary["u_mean"][-1] == pytest.approx(230 / 255)
