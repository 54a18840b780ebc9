import csv
import gc
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from matplotlib.image import imread
from reference import cosine_mode, line
from support import DATA, cli

import fracrd
from fracrd.case.source import SHIPPED, open_case
from fracrd.files import table_text
from fracrd.studies.sweep.reuse import digests, next_action
from fracrd.studies.sweep.variants import split_values

WAVE = DATA / "wave.toml"


def table(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_grid_goes_on_past_its_failures(tmp_path, ranks):
    grid = "--vary=parameters.order=0.5,0.8,2", "--vary=species.v.reaction=2*u - u^2*v,log(0.505 - t)"
    done = cli("sweep", WAVE, *grid, "--out", tmp_path, ranks=ranks, status=1)
    assert done.stderr.count("4 of 6 variants did not finish") == 1
    rows = table(tmp_path)
    assert [row["status"] for row in rows] == ["finished", "failed"] * 2 + ["failed"] * 2
    assert [float(row["u@0"]) for row in rows[:4:2]] == pytest.approx([2.249414, 2.159552], abs=2e-4)
    assert "no longer finite" in rows[1]["message"]
    assert "species.u.alpha: " in rows[4]["message"]
    assert fracrd.load(tmp_path / rows[2]["folder"]).probes["u@0"][-1] == float(rows[2]["u@0"])

    # Three rows of two tiles, of which only the first two on the left are in colour.
    colour = np.ptp(imread(tmp_path / "sweep.png")[:, :-120, :3], axis=2) > 0.1  # without the colour bar
    tiles = [tile.mean() for row in np.array_split(colour, 3) for tile in np.array_split(row, 2, axis=1)]
    assert [share > 0.2 for share in tiles] == [True, False, True, False, False, False]


def test_a_stopped_sweep_goes_on_and_keeps_what_is_finished(tmp_path):
    words = "sweep", WAVE, "--vary=time.end=1,1000", "--set=mesh.cells=8", "--jobs=1", "--out", tmp_path
    with subprocess.Popen(["fracrd", *map(str, words)], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and len(list(tmp_path.glob("end-1000*/fields/*"))) < 3:
            time.sleep(0.01)
        process.terminate()
        assert "1 of 2 variants finished" in process.communicate(timeout=100)[1]
    assert process.returncode == 128 + signal.SIGTERM
    early = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/fields/step-000000000.vtu")}
    assert "1 already finished" in cli(*words).stderr
    assert [(row["status"], row["t"]) for row in table(tmp_path)] == [
        ("finished", "1.0"),
        ("finished", "1000.0"),
    ]
    assert all(row["u_amplitude"] for row in table(tmp_path))
    assert early == {path: path.stat().st_mtime_ns for path in early}
    with pytest.raises(fracrd.InputError, match=r"mesh.cells: .*overwrite=True"):
        fracrd.sweep(WAVE, {"time.end": [1, 1000]}, tmp_path, overrides={"mesh.cells": 9})


def test_the_function_returns_the_table_the_runs_and_a_sheet_on_one_scale(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    species = {"u": {"initial": lambda x: np.ones(x.shape[1])}, "v": {"initial": "k*cos(k*x)", "alpha": 0.5}}
    species["w"] = {"initial": 0, "boundary": {"left": {"flux": "k"}}}
    output = {
        "integrals": {"square": "v^2"},
        "means": {"half": {"of": "u*x", "over": "x < 1"}},
        "fluxes": ["left"],
    }
    case = line(species, parameters={"k": 1}, output=output) | {"time": {"end": 0.2}}
    result = fracrd.sweep(case, {"parameters.k": np.array([2, 4])}, species="v", jobs=1, quiet=True)
    k, found = np.array([2, 4]), result.table
    heights = k * np.ravel([cosine_mode(0.2, q, [0.5]) for q in k])
    assert found["parameters.k"].tolist() == [2, 4]
    assert found["v_amplitude"] == pytest.approx(heights / 2**0.5, rel=2e-3)
    assert found["v_wavelength"] == pytest.approx(2 * np.pi / k, rel=0.02)
    assert found["square"] == pytest.approx(heights**2 * np.pi / 2, rel=4e-3)
    assert found["half"] == pytest.approx([0.5, 0.5])
    assert found["w_total@left"] == pytest.approx(0.2 * k, rel=1e-4)
    assert np.isnan(found["u_wavelength"]).all()
    assert "v_amplitude" in repr(result)
    scales = [image.get_clim() for axes in result.figures["sweep"].axes for image in axes.images]
    assert scales == [pytest.approx((-4, 4), rel=1e-3)] * 2
    last, folder = result.runs[1], result.folder
    del result
    assert last.fields["v"][0].max() == pytest.approx(4)
    del last
    gc.collect()
    assert not folder.exists()
    assert not list(tmp_path.iterdir())


def test_functions_are_compared_by_their_values(tmp_path):
    case = line({"u": {"initial": "f(x)"}}, end=0.01, output={"pictures": False})
    case["functions"] = {"f": {"points": [0, 3], "values": [1, 2]}}
    fracrd.run(case, tmp_path, quiet=True)
    assert next_action(open_case(case).validated(), tmp_path, digests) == "keep"
    with pytest.raises(fracrd.InputError, match=r"^functions.f: "):
        next_action(open_case(case, {"functions.f.values": [1, 3]}).validated(), tmp_path, digests)


def test_input_files_are_compared_by_their_contents(tmp_path):
    mesh, settings = tmp_path / "cell.msh", {"time.end": 0.01, "output.probes": []}
    settings |= {"mesh.file": str(shutil.copy(SHIPPED / "cell.msh", mesh))}
    first = fracrd.run(WAVE, tmp_path / "first", overrides=settings | {"output.pictures": False})
    source = open_case(WAVE, settings | {"species.u.initial": {"run": str(first.folder)}})
    fracrd.run(source, tmp_path / "variant", overrides={"output.pictures": False})
    assert next_action(source.validated(), tmp_path / "variant", digests) == "keep"
    other = tmp_path / "other.msh"
    other.write_bytes(mesh.read_bytes().replace(b"membrane", b"envelope"))
    with pytest.raises(fracrd.InputError, match=r"^mesh.file: "):
        next_action(source.overridden({"mesh.file": str(other)}).validated(), tmp_path / "variant", digests)


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ({"time.end": 1}, "needs a list"),
        ({"species.u.initial": [np.cos]}, "not ufunc"),
        ({}, "at least one key"),
        (["time.step"], "write KEY=A,B"),
        (["time.stpe=1,2"], "did you mean 'step'"),
        (["time.end=1,1.0"], "given twice"),
        (["time.end=1,,2"], "empty"),
        (["time.end=1", "time.end=2"], "varied twice"),
        (["mesh.size=[1,2"], "brackets"),
        ([f"{key}={','.join(map(str, range(1, 200)))}" for key in ("time.end", "model.seed")], "limit"),
    ],
)
def test_bad_grids_are_refused(tmp_path, vary, cause):
    with pytest.raises(fracrd.InputError, match=cause):
        fracrd.sweep(WAVE, vary, tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_commas_inside_a_value_are_kept():
    assert split_values('[1, 2],min(u, v), "a,b"', "key") == ["[1, 2]", "min(u, v)", '"a,b"']


def test_text_stays_text_in_a_spreadsheet():
    assert table_text([["-u", "=1+1", "-2.5", -1]]) == "'-u,'=1+1,-2.5,-1\n"
