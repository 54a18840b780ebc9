"""Every feature gives one result, on any ranks, and whether or not the run was broken off."""

import json
import shutil

import features
import numpy as np
import pytest
from features import CASES, assert_same
from support import DATA, cli, script

import fracrd

ON_THREE = ["plane", "rims", "sweeps", "tiny", "torus", "caputo"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A subfolder's name gives the ranks of each leg of its runs. Each launch does many, to save time."""
    folder = tmp_path_factory.mktemp("ranks")

    def launch(ranks, *jobs):
        script(
            features.__file__,
            json.dumps([(a, n, str(folder / f)) for a, names, f in jobs for n in names]),
            ranks=ranks,
        )

    for name in CASES:
        features.run(name, folder / "1")
        features.run(name, folder / "1-2", half=True)
    launch(
        2,
        ("run", CASES, "2"),
        ("run", ["plane", "sweeps"], "again"),
        ("finish", CASES, "1-2"),
        ("half", CASES, "moved"),
    )
    shutil.copytree(folder / "moved", folder / "2-3")
    (folder / "moved").rename(folder / "2-1")
    launch(3, ("run", ON_THREE, "3"), ("finish", ON_THREE, "2-3"))
    for name in CASES:
        features.finish(name, folder / "2-1")
    return folder


@pytest.mark.parametrize(
    ("ranks", "name"),
    [(ranks, name) for ranks in ("2", "1-2", "2-1") for name in CASES]
    + [(ranks, name) for ranks in ("3", "2-3") for name in ON_THREE],
)
def test_same_as_an_unbroken_serial_run(folder, ranks, name):
    assert fracrd.load(folder / ranks / name).info["ranks"] == int(ranks[-1])
    assert_same(folder / "1" / name, folder / ranks / name)


@pytest.mark.parametrize("ranks", ["2", "3"])
@pytest.mark.parametrize(
    ("name", "solver"), [("plane", "a species a rank"), ("rims", "preonly+asm"), ("sweeps", "richardson+asm")]
)
def test_each_parallel_solver_takes_500_steps_on_a_plane(folder, ranks, name, solver):
    results = fracrd.load(folder / ranks / name)
    assert results.info["steps"] == 500
    assert solver in results.info["solver"]
    assert np.ptp(results.state()["u"]) > 0.01


def test_newton_takes_multigrid_cycles_on_several_ranks(folder):
    assert fracrd.load(folder / "2" / "coupled").info["solver"] == "newton+fgmres+mg"


def test_a_step_that_reaches_across_the_mesh_gets_a_whole_factor(folder):
    assert fracrd.load(folder / "2" / "far").info["solver"] == "preonly+cholesky"


def test_the_same_ranks_give_the_same_bits(folder):
    for name in ("plane", "sweeps"):
        assert_same(folder / "2" / name, folder / "again" / name, tolerance=0)


@pytest.mark.parametrize(
    ("settings", "status", "message"),
    [
        (["time.stpe=1"], 2, "did you mean 'step'"),
        (["species.u.initial=sqrt(9.9 - x)"], 2, "species.u.initial: is not finite at (9.9"),
        (["species.v.diffusivity=x - 0.1"], 2, "species.v.diffusivity: is negative"),
        (["output.probes=[[10.5]]"], 2, "output.probes: probe 0"),
        (["mesh.file=absent.msh"], 2, "absent.msh"),
        (["species.v.reaction=where(x > 9.9, log(0.505 - t), 0)"], 1, "no longer finite at t = 0.51"),
    ],
)
def test_a_fault_on_one_rank_ends_all_with_one_message(tmp_path, settings, status, message):
    options = [f"--set={setting}" for setting in settings]
    done = cli(
        "run",
        DATA / "wave.toml",
        "--quiet",
        *options,
        ranks=2,
        status=status,
        cwd=tmp_path,
        timeout=100,
        fresh=status == 1,
    )
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert (tmp_path / "results").exists() == (status == 1)
