"""A fit as a job: the command on cores and on ranks, Ctrl-C, and the folder that it writes."""

import csv
import json
import signal
import subprocess

import pytest
import tomli_w
from fit_samples import decay, fit
from support import cli, script

import fracrd
from fracrd import InputError


@pytest.fixture
def saved(tmp_path):
    case = decay(free={"k": [0, 9], "c0": [0, 9]}, model="u@0", file="dye.csv")
    table = case["fit"]["data"][0].pop("table")
    rows = (f"{t:.4f};{c:.6f}".replace(".", ",") for t, c in zip(*table.values(), strict=True))
    (tmp_path / "dye.csv").write_text("\n".join(["T;C", *rows]))
    case["parameters"]["c0"], case["species"]["u"]["initial"], case["output"] = 1, "c0", {"probes": [0.5]}
    (tmp_path / "dye.toml").write_text(tomli_w.dumps(case))
    return tmp_path / "dye.toml"


@pytest.mark.parametrize(("ranks", "options"), [(1, ["--jobs", 2]), (2, [])])
def test_the_command_on_cores_and_on_ranks(saved, ranks, options):
    suffix, mark = ("pdf", b"%PDF") if ranks == 1 else ("svg", b"<svg")
    done = cli("fit", saved, *options, "--format", suffix, cwd=saved.parent, ranks=ranks)
    out, serial = saved.parent / "results" / "dye-fit", fit(saved)
    report = json.loads((out / "fit.json").read_text())
    assert done.stdout.count("Converged") == 1 and "rms" in done.stderr
    assert report["format"] == 1 and report["converged"] and report["runs"] == serial.runs
    assert report["parameters"]["k"]["interval"] == pytest.approx(serial.parameters["k"].interval, rel=1e-6)
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert mark in (out / f"fit.{suffix}").read_bytes()
    last = list(csv.DictReader((out / "residuals.csv").read_text().splitlines()))[-1]
    assert float(last["value"]) - float(last["model"]) == pytest.approx(float(last["residual"]))
    (saved.parent / "dye.csv").unlink()
    assert fracrd.solve(out / "case.toml").probes["u@0"][-1] == pytest.approx(float(last["model"]))
    assert fit(out / "case.toml").rms == pytest.approx(report["rms"], rel=1e-4)


FAILS_ON_ONE_RANK = """
import fracrd
from mpi4py import MPI
data = {"table": {"t": [1, 2, 3], "c": [0.6, 0.4, 0.2]}, "time": "t", "value": "c", "model": "u_mean"}
case = {
    "mesh": {"shape": "interval", "cells": 4},
    "parameters": {"k": 1},
    "species": {"u": {"initial": lambda x: 1 / (1 - MPI.COMM_WORLD.rank), "reaction": "-k*u"}},
    "time": {"step": 0.1, "end": 3},
    "fit": {"free": {"k": [0, 10]}, "data": [data]},
}
try:
    fracrd.fit(case)
except fracrd.InputError as error:
    print(error)
"""


def test_a_failure_on_one_rank_ends_the_fit_on_all():
    assert script("-c", FAILS_ON_ONE_RANK, ranks=2).stdout.count("raised ZeroDivisionError") == 2


def test_a_second_fit_leaves_no_figure_of_the_first(tmp_path):
    (tmp_path / "fit.svg").write_text("an earlier figure")
    (tmp_path / "case.toml").write_text("# Written by fracrd fit: the case with its fitted parameters.\n")
    fracrd.fit(decay(free={"A": [0, 9]}), tmp_path, overrides={"parameters.k": 0.8}, quiet=True)
    assert "<svg" in (tmp_path / "fit.svg").read_text() and not (tmp_path / "fit.pdf").exists()


def test_a_fit_does_not_replace_another_case(saved):
    own = saved.rename(saved.with_name("case.toml"))
    with pytest.raises(InputError, match="no fit wrote"):
        fracrd.fit(own, own.parent)


def test_ctrl_c_keeps_the_best_so_far(saved):
    words = ["fracrd", "fit", saved, "--out", saved.parent / "out", "--set", "time.step=2e-4"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        lines = (line for line in process.stderr if line.startswith("run"))
        first, _ = next(lines), next(lines)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    report = json.loads((saved.parent / "out" / "fit.json").read_text())
    assert process.returncode == 130 and not report["converged"]
    assert report["rms"] < float(first.split()[3])
