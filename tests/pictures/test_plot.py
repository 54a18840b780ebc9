"""`fracrd plot`, judged by what its pictures show."""

import ast
import json
import shutil
from xml.etree import ElementTree

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image
from support import cli

import fracrd
from fracrd.errors import InputError
from fracrd.pictures.kinds import FORMATS
from fracrd.pictures.plots import plot
from fracrd.runs.folder import RunFolder

LINE = {"shape": "interval", "size": 4, "cells": 16, "degree": 3}
AWKWARD = r"cost in $ \frac{ $"


def draw(results, out=None, **options):
    """The figures, and their files by stem."""
    figures = plot(results.folder, out or results.folder / "plots", **{"dpi": 60} | options)
    return figures, {path.stem: path for path in figures.files}


def at(patch, across, up):
    return patch[int(up * patch.shape[0]), int(across * patch.shape[1])]


@pytest.fixture(scope="module")
def line(simulate):
    """u = 2 + e^{−t} cos πx decays to its steady state, and α_b = t·x has none."""
    species = {"u": {"initial": "2 + cos(pi*x)", "reaction": "2 - u"}, "α_b": {"initial": 0, "reaction": "x"}}
    output = {"probes": [[1], [4]], "integrals": {AWKWARD: "α_b"}}
    return simulate(LINE, end=1, step=0.01, output=output, **species)


def test_every_picture_of_a_line(line, shares, patches):
    saved, files = draw(line)
    assert set(saved) == {
        "spacetime",
        "surface",
        "threshold",
        "field",
        "probes",
        "summary",
        "spectrum",
        "mesh",
    }

    u, ramp = patches(shares(files["spacetime"]))
    for x, t in [(0.125, 0.1), (0.25, 0.1), (0.5, 0.5), (0.75, 0.9)]:
        assert at(u, x, t) == pytest.approx(0.5 + np.exp(-t) * np.cos(4 * np.pi * x) / 2, abs=0.05)
        assert at(ramp, x, t) == pytest.approx(x * t, abs=0.03)
    assert [axes.get_title() for axes in saved["spacetime"].axes[:2]] == ["u", "α_b"]

    surface = saved["surface"].axes[1]
    assert surface.get_zlim() == pytest.approx((0, 4), abs=1e-6)
    assert np.isfinite(shares(files["surface"])).mean() > 0.03

    profile = saved["field"].axes[1].lines[0]
    assert profile.get_ydata() == pytest.approx(profile.get_xdata())
    probes = saved["probes"].axes[1].lines
    assert [probe.get_label() for probe in probes] == ["$x$ = 1", "$x$ = 4"]
    assert probes[1].get_ydata() == pytest.approx(4 * line.times)
    integral = saved["summary"].axes[2]
    assert integral.lines[0].get_ydata() == pytest.approx(8 * line.times)
    assert integral.get_xscale() == "linear"
    assert "wavelength 2 " in saved["spectrum"].axes[0].lines[0].get_label()
    assert "the initial mean" in saved["threshold"].axes[0].get_title()

    script = ast.parse(files["open_in_paraview"].read_text())
    settings = {
        node.targets[0].id: ast.literal_eval(node.value)
        for node in script.body
        if isinstance(node, ast.Assign)
    }
    assert settings | {"EYE": 0} == {"EYE": 0, "RUN": str(line.folder.resolve()), "SPECIES": ("u", "α_b")}


def test_black_is_at_or_above_the_steady_state_not_the_mean(simulate):
    results = simulate(LINE, u={"initial": "x", "reaction": "3 - u"})
    saved, files = draw(results, kinds=["threshold"])
    axes, pixels = saved["threshold"].axes[0], np.asarray(Image.open(files["threshold"]).convert("L"))[::-1]
    places = axes.transData.transform([(2.8, 0.05), (3.2, 0.05)]).astype(int)
    assert pixels[places[:, 1], places[:, 0]].tolist() == [255, 0]
    assert axes.get_title() == "black: u ≥ 3, the steady state"


def test_logarithmic_times(simulate, shares, patches):
    output = {"times": np.geomspace(0.1, 100, 7).tolist(), "integrals": {"amount": "u"}}
    results = simulate(LINE, end=100, output=output, u={"initial": 0, "reaction": 1})
    saved, files = draw(results, kinds=["summary", "spacetime"])
    assert (saved["summary"].axes[1].get_xscale(), saved["summary"].axes[1].get_yscale()) == ("log", "log")
    assert saved["spacetime"].axes[0].get_ylim() == pytest.approx((0.1, 100))
    assert at(patches(shares(files["spacetime"]))[0], 0.5, 2 / 3) == pytest.approx(0.1, abs=0.02)


def test_a_gap_in_a_line_stays_empty(simulate):
    mesh = {"points": [[0], [1], [2], [3]], "cells": [(0, 1), (2, 3)], "kind": "line"}
    saved = plot(simulate(mesh, u="x^2"), kinds=["field"])
    x, u = saved["field"].axes[0].lines[0].get_data()
    assert np.array_equal(np.isnan(u), (x > 1) & (x < 2))


@pytest.mark.filterwarnings("error")
def test_a_failed_run_with_one_state_of_constant_and_vast_species(tmp_path, shares, patches, caplog):
    species = {"a": {"initial": 0}, "b": {"initial": 0.1}, "c": {"initial": "1e150*x", "reaction": "c^2"}}
    case = {"mesh": LINE, "species": species, "time": {"step": 0.1, "end": 1}, "output": {"every": 1}}
    with pytest.raises(fracrd.RunError):
        fracrd.run(case, tmp_path, quiet=True)
    saved, files = draw(fracrd.load(tmp_path))
    assert "surface" not in files
    assert "'failed'" in caplog.text
    middles = [at(patch, 0.25, 0.5) for patch in patches(shares(files["spacetime"]))]
    assert middles == pytest.approx([0.5, 0.5, 0.25], abs=0.02)
    assert saved["spectrum"].axes[1].lines[0].get_label().endswith("uniform")


def test_options_choose_species_times_format_and_size(line, tmp_path):
    saved, files = draw(line, tmp_path, kinds=["field"], species=["α_b"], times=[0.503, 0.25], dpi=100)
    (axes,) = saved["field"].axes
    assert [curve.get_ydata()[-1] for curve in axes.lines] == pytest.approx([1, 2])
    assert Image.open(files["field"]).size == (360, 280)
    looks = ["--unit", "t=min", "--limits", "u=,77", "--log", "t", "--cmap", "gray"]
    cli("plot", line.folder, "--only", "summary", "--format", "svg", "--out", tmp_path, *looks)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["field.png", "summary.svg"]
    assert ElementTree.parse(tmp_path / "summary.svg").getroot().tag.endswith("svg")
    for text in (AWKWARD, "$t$ (min)", "<!-- 70 -->", "10^{-2}"):
        assert text in (tmp_path / "summary.svg").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"species": ["U"]}, "species U: no such species; did you mean 'u'"),
        ({"times": [2]}, "times 2: the saved times run from 0 to 1"),
        ({"times": [np.nan]}, "times nan"),
        ({"times": [1], "kinds": ["probes"]}, "times: applies only"),
        ({"kinds": ["movie"]}, "kinds movie: a run on a line"),
        ({"kinds": "steps"}, "kinds steps: needs a run whose steps follow time.tolerance"),
        ({"kinds": "spacetim"}, "did you mean 'spacetime'"),
        ({"format": "jpg"}, "format jpg"),
        ({"limits": {"t": (2, None)}}, "limits t: hold nothing of the run, which spans 0 to 1"),
        ({"dpi": 0}, "dpi: needs a number"),
        ({"cmap": "magna"}, "did you mean 'magma'"),
        ({"limits": (2, 1)}, "the low one first"),
        ({"limits": {"u": "ab"}}, "limits u: needs two numbers"),
        ({"limits": {"y": (0, 1)}}, "no picture of this run has an axis for y"),
        ({"limits": (0, 1), "log": "u"}, "limits u: a logarithmic scale needs limits above 0"),
        ({"log": "t", "linear": "t"}, "both logarithmic and linear"),
        ({"units": {"time": "s"}}, "units time: no such quantity"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(line, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        draw(line, tmp_path / "new", **options)
    assert not (tmp_path / "new").exists()


def test_bad_folders(line, tmp_path):
    assert "is not a run's folder" in cli("plot", tmp_path, status=2).stderr
    with pytest.raises(InputError, match="choose another `out`"):
        draw(line, line.folder / "run.json")


def test_overwriting_removes_the_pictures_and_nothing_else(line, tmp_path):
    folder = shutil.copytree(line.folder, tmp_path / "copy")
    files = draw(fracrd.load(folder), dpi=30)[0].files
    for file in files:
        for suffix in FORMATS if file.suffix == ".png" else ():
            file.with_suffix(f".{suffix}").touch()
    mine = {"field-final.png", "movie.py", "notes.png"}
    for name in (*mine, "movie.mp4"):
        (folder / "plots" / name).touch()
    RunFolder(folder).clear()
    assert {path.name for path in (folder / "plots").iterdir()} == mine


def test_stills_and_movie_of_a_run_resumed_on_other_ranks(simulate, shares, patches):
    mesh = {"shape": "rectangle", "size": [1.5, 1], "cells": 3}
    results = simulate(mesh, end=0.5, step=0.25, u={"initial": "x/1.5*y", "reaction": 1})
    cli("resume", results.folder, "--set", "time.end=1", ranks=2, timeout=120)
    assert json.loads((results.folder / "run.json").read_text())["ranks"] == 2
    _, files = draw(results, kinds=["field", "movie"], times=[0, 1], dpi=80)

    first, last = patches(shares(files["field"]))
    for x, y in [(0.2, 0.9), (0.9, 0.4)]:
        assert [at(first, x, y), at(last, x, y)] == pytest.approx([x * y / 2, (x * y + 1) / 2], abs=0.02)

    frames = imageio_ffmpeg.read_frames(str(files["movie"]))
    width, height = next(frames)["size"]
    pixels = [np.frombuffer(frame, np.uint8).reshape(height, width, 3) for frame in frames]
    seen = [at(patches(shares(frame, slack=25))[0], 0.8, 0.5) for frame in pixels]
    assert seen == pytest.approx((0.4 + np.linspace(0, 1, 5)) / 2, abs=0.04)
