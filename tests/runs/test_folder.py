import shutil

import pytest
from reference import brusselator, line

import fracrd

CASE = line(brusselator(), end=0.05)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_results_are_replaced_only_on_request_and_only_the_runs_own(tmp_path):
    fracrd.run(CASE, tmp_path)
    mine = [tmp_path / name for name in ("notes.txt", "fields/mine.vtu", "checkpoints/why.txt")]
    for path in mine:
        path.write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(fracrd.InputError, match="use overwrite=True, another `out`"):
        fracrd.run(CASE, tmp_path)
    with pytest.raises(fracrd.InputError, match="probe"):
        fracrd.run(CASE, tmp_path, overwrite=True, overrides={"output.probes": [[-1]]})
    assert contents(tmp_path) == before
    fracrd.run(CASE, tmp_path, overwrite=True, overrides={"time.end": 0.01})
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert len(list(tmp_path.glob("*/step-*"))) == 3


@pytest.mark.parametrize("name", ["case.toml", "summary.csv", "run.json"])
def test_a_users_file_of_the_same_name_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(fracrd.InputError, match=f"{name} that no run wrote"):
        fracrd.run(CASE, tmp_path, overwrite=True)
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(fracrd.InputError, match="a file is in the way"):
        fracrd.run(CASE, tmp_path / "out" / "below")


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"mesh.shape": "rectangle", "mesh.cells": 1e6}, "mesh.cells: .* of memory"),
        ({"memory.method": "direct", "mesh.cells": 1e4, "time.end": 1e6}, "memory.method: .* of memory"),
        ({"output.every": 0.01, "time.end": 1e6}, "output.every: .* limit"),
        ({"output.every": 0.01, "time.end": 9e3, "mesh.cells": 5e5}, "output.every: .* of disk"),
        ({"memory.tolerance": 1e-30, "time.end": 500}, "memory.tolerance: "),
        ({"species.u.reaction": "log(u - 2)"}, "species.u.reaction: is not finite for the initial data"),
        ({"output.probes": [[3, 7]]}, "output.probes: probe 0 has 2"),
        ({"species.u.initial": {"run": "nowhere"}}, "species.u.initial: .*nowhere: no such folder"),
    ],
)
def test_a_refused_case_leaves_nothing(tmp_path, overrides, cause):
    with pytest.raises(fracrd.InputError, match=cause):
        fracrd.run(CASE, tmp_path / "new" / "run", overrides=overrides)
    assert not contents(tmp_path)


def test_what_is_no_run_is_named_so(tmp_path):
    for action in (fracrd.load, fracrd.resume):
        with pytest.raises(fracrd.InputError, match="run"):
            action(tmp_path / "absent")
    results = fracrd.run(CASE, tmp_path)
    shutil.rmtree(tmp_path / "fields")
    with pytest.raises(fracrd.InputError, match="missing or damaged"):
        results.state()
