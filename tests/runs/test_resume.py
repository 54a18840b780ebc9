import json
import os
import resource
import shutil
import signal
import subprocess
import time

import features
import numpy as np
import pytest
from features import assert_same
from reference import brusselator, line
from support import DATA, cli, command_line, python

import fracrd
from fracrd.case.source import SHIPPED

CASE = line(brusselator(), size=20, end=1) | {"output": {"pictures": False, "every": 0.25, "probes": [[1]]}}


@pytest.fixture
def broken_off(tmp_path):
    """A run with checkpoints at steps 100 and 200, and the same run unbroken to step 300."""
    fracrd.run(CASE, tmp_path / "whole", overrides={"time.end": 3})
    fracrd.run(CASE, tmp_path / "run", overrides={"memory.horizon": 3})
    fracrd.resume(tmp_path / "run", overrides={"time.end": 2})
    return tmp_path / "run"


def finishes_as_if_unbroken(folder):
    fracrd.resume(folder, overrides={"time.end": 3})
    assert_same(folder, folder.parent / "whole", 1e-10)
    assert (
        len(list((folder / "fields").iterdir())) == len((folder / "probes.csv").read_text().split()) - 1 == 13
    )


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("file", ["part-0.h5", "checksums.json"])
@pytest.mark.parametrize("damage", [flip_a_bit, os.unlink, lambda path: os.truncate(path, 9)])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(broken_off, file, damage, caplog):
    damage(broken_off / "checkpoints" / "step-000000200" / file)
    finishes_as_if_unbroken(broken_off)
    assert "damaged" in caplog.text
    assert "starts again" not in caplog.text


def test_torn_tables_are_rebuilt(broken_off):
    for name in ("probes.csv", "summary.csv", "fields.pvd", "run.json"):
        os.truncate(broken_off / name, 30)
    finishes_as_if_unbroken(broken_off)


@pytest.mark.parametrize(
    "change",
    [
        {"species.u.alpha": 0.6},
        {"time.step": 0.02},
        {"mesh.cells": 8},
        {"time.end": 1.5},
        {"output.probes": []},
    ],
)
def test_a_change_to_the_past_is_refused(broken_off, change):
    before = {path: path.read_bytes() for path in broken_off.rglob("*") if path.is_file()}
    with pytest.raises(fracrd.InputError, match=f"^{next(iter(change))}: "):
        fracrd.resume(broken_off, overrides={"time.end": 3} | change)
    assert before == {path: path.read_bytes() for path in broken_off.rglob("*") if path.is_file()}


def test_an_edited_case_file_is_refused_too(broken_off):
    case = broken_off / "case.toml"
    case.write_text(case.read_text().replace("alpha = 0.5", "alpha = 0.6"))
    with pytest.raises(fracrd.InputError, match=r"species.u.alpha: cannot change"):
        fracrd.resume(broken_off)


@pytest.mark.parametrize("form", ["riemann-liouville", "caputo"])
def test_a_run_100_times_as_long_refits_its_modes(tmp_path, form, caplog):
    case = line({"u": {"initial": "1 + cos(x)", "alpha": 0.5, "diffusivity": 0.1}}, model={"form": form})
    whole = fracrd.run(case, tmp_path / "whole", overrides={"time.end": 100, "time.scheme": "stabilized"})
    fracrd.run(case, tmp_path / "run", overrides={"memory.horizon": 1, "time.scheme": "stabilized"})
    longer = fracrd.resume(tmp_path / "run", overrides={"time.end": 100})
    assert f"tolerance reached is {longer.info['memory_error']:.1e}" in caplog.text
    assert longer.info["memory_error"] < 1e-5
    np.testing.assert_allclose(longer.state()["u"], whole.state()["u"], rtol=1e-5)


def test_a_folder_stands_alone(tmp_path):
    """Its mesh and its initial state came from files that are gone, and it has been moved."""
    inputs = tmp_path / "des entrées"
    first = features.run("file", inputs)
    case, overrides = features.source("file")
    case["mesh"]["file"] = shutil.copy(SHIPPED / "cell.msh", inputs)
    second = fracrd.run(
        case, tmp_path / "a", overrides=overrides | {"species.u.initial": {"run": first.folder}}
    )
    np.testing.assert_allclose(second.state(0)["u"], first.state()["u"], rtol=1e-12)
    shutil.rmtree(inputs)
    moved = (tmp_path / "a").rename(tmp_path / "b")
    fracrd.run(moved / "case.toml", tmp_path / "c")
    assert_same(moved, tmp_path / "c", 0)
    fracrd.run(moved / "case.toml", moved, overwrite=True)
    assert_same(moved, tmp_path / "c", 0)
    assert fracrd.resume(moved, overrides={"time.end": 0.6}).info["steps"] == 12


def test_initial_data_from_a_run_on_another_mesh(tmp_path):
    fracrd.run(line({"u": {"initial": "x^3", "diffusivity": 0}}, cells=3), tmp_path / "a")
    case = line({"u": {"initial": {"run": tmp_path / "a"}}}, cells=7, degree=4)
    second = fracrd.run(case, tmp_path / "b")
    np.testing.assert_allclose(second.state(0)["u"], second.points[:, 0] ** 3, atol=1e-9)
    with pytest.raises(fracrd.InputError, match=r"species.w.initial: .* no species w, only u"):
        fracrd.run(line({"w": case["species"]["u"]}), tmp_path / "c")


LONG = ["--set=time.end=1000", "--set=output.every=1", "--set=output.pictures=false", "--set=mesh.cells=32"]


def interrupt(folder, kind, ranks=1, options=()):
    """Start a long run, and signal it once it is well under way."""
    words = command_line(
        "fracrd", "run", DATA / "wave.toml", "--out", folder, "--quiet", *LONG, *options, ranks=ranks
    )
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and len(list(folder.glob("fields/*"))) < 20:
            time.sleep(0.01)
        with pytest.raises(fracrd.InputError, match="another run is using"):
            fracrd.resume(folder)
        process.send_signal(kind)
        return process.communicate(timeout=100)[1], process.returncode


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    cli("run", DATA / "wave.toml", "--out", folder, *LONG, "--set=memory.horizon=1000", "--set=time.end=300")
    return folder


@pytest.mark.parametrize(
    ("kind", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGTERM, 2), (signal.SIGINT, 2)]
)
def test_a_signal_leaves_a_checkpoint(tmp_path, unbroken, kind, ranks):
    message, status = interrupt(tmp_path, kind, ranks)
    info = json.loads((tmp_path / "run.json").read_text())
    assert (status, info["status"], message.count("fracrd resume")) == (128 + kind, "stopped", 1)
    assert (tmp_path / "checkpoints" / f"step-{info['steps']:09d}").is_dir()
    fracrd.resume(tmp_path, overrides={"time.end": 300})
    assert_same(tmp_path, unbroken)


def test_a_kill_loses_nothing(tmp_path, unbroken):
    assert interrupt(tmp_path, signal.SIGKILL, options=["--set=output.checkpoint_seconds=0.01"])[1] == -9
    fracrd.resume(tmp_path, overrides={"time.end": 300, "output.checkpoint_seconds": 300})
    assert_same(tmp_path, unbroken)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_disk_loses_nothing(broken_off, ranks):
    """No file may grow beyond 20 kB, which stops the checkpoint."""
    script = (
        "import resource, sys, fracrd.cli, fracrd.checkpoint as c; write = c.CheckpointWriter.write\n"
        f"def limited(*a): resource.setrlimit({resource.RLIMIT_FSIZE}, (20000, 20000)); write(*a)\n"
        "c.CheckpointWriter.write = limited; fracrd.cli.main()"
    )
    done = python("-c", script, "resume", broken_off, "--set=time.end=3", "--quiet", ranks=ranks, status=1)
    assert "File too large" in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert fracrd.load(broken_off).info["status"] == "failed"
    finishes_as_if_unbroken(broken_off)


def test_a_compilation_that_was_killed_does_not_block_the_next(tmp_path):
    words = "run", DATA / "wave.toml", "--overwrite", "--set=output.pictures=false"
    options = {"cwd": tmp_path, "env": {"XDG_CACHE_HOME": str(tmp_path)}}
    cli(*words, **options)
    marks = list(tmp_path.glob("fracrd/forms/*/*.cached"))
    marks[0].unlink()
    cli(*words, **options)
    assert marks[0].exists()
