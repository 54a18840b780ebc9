"""`with-env`, with a mock micromamba whose environments borrow this Python, its pip and its setuptools."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT

PROJECT = """
[build-system]
requires = ["setuptools"]
build-backend = "setuptools.build_meta"
[project]
name = "fracrd"
version = "1"
scripts = { fracrd = "fracrd:main" }
[tool.setuptools]
packages = ["fracrd"]
package-dir = { fracrd = "app" }
"""
MANAGER = f"""#!/bin/bash
echo "$@" >"$HOME/asked"
while [ "$1" != --prefix ]; do shift; done
cat >/dev/null
echo "${{0##*/}}" >>"$HOME/created"
echo chatter; echo "setting libfabric environment variables for conda-build"; echo FI_PROVIDER=tcp >&2
mkdir -p "$2/bin" "$2/etc/conda/activate.d"
[ ! -e "$2/half" ] || exit 9
touch "$2/half"
ln -s {shlex.quote(sys.executable)} "$2/bin/python"
echo 'echo FI_PROVIDER=tcp; export ACTIVE=yes$PKG_NAME' >"$2/etc/conda/activate.d/loud.sh"
while [ -e "$HOME/hold" ]; do sleep 0.02; done
[ ! -e "$HOME/offline" ]
"""
TOOLS = (
    "bash",
    "cat",
    "cksum",
    "env",
    "flock",
    "grep",
    "ln",
    "mkdir",
    "readlink",
    "rm",
    "sed",
    "sleep",
    "touch",
)


class Machine:
    """A home, a checkout, and a PATH that holds no real package manager."""

    def __init__(self, root, manager="micromamba"):
        self.home, self.tools, self.checkout = root / "home", root / "bin", root / "mes données" / "fracrd"
        for folder in (self.home, self.tools, self.checkout / "app"):
            folder.mkdir(parents=True)
        for tool in filter(shutil.which, TOOLS):
            (self.tools / tool).symlink_to(shutil.which(tool))
        if manager:
            (self.tools / manager).write_text(MANAGER)
            (self.tools / manager).chmod(0o755)
        shutil.copy(ROOT / "with-env", self.checkout)
        shutil.copy(ROOT / "environment.yml", self.checkout)
        (self.checkout / "pyproject.toml").write_text(PROJECT)
        (self.checkout / "app" / "__init__.py").write_text("def main():\n    print(__file__)\n")

    def start(self, *words, script=None, env=None, cwd=None):
        return subprocess.Popen(
            [script or self.checkout / "with-env", *words],
            env={"HOME": str(self.home), "PATH": str(self.tools), "LANG": "C.UTF-8"} | (env or {}),
            cwd=cwd or self.home,
            text=True,
            start_new_session=True,
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        )

    def call(self, *words, status=0, text="", **options):
        process = self.start(*words, **options)
        out, err = process.communicate(text, timeout=120)
        assert process.returncode == status, out + err
        return out, err

    def start_held(self):
        """A set-up that stays half done until the file `hold` is removed."""
        (self.home / "hold").touch()
        process = self.start("--prefix")
        while not any(self.home.glob(".local/share/fracrd/*/half")):
            assert process.poll() is None, process.communicate()
            time.sleep(0.02)
        return process

    def created(self):
        return (self.home / "created").read_text().split()


@pytest.fixture
def fresh(tmp_path):
    machine = Machine(tmp_path)
    yield machine
    (machine.home / "hold").unlink(missing_ok=True)


@pytest.fixture(scope="module")
def ready(tmp_path_factory):
    machine = Machine(tmp_path_factory.mktemp("ready"))
    machine.first = machine.call("cat", text="for the command\n", env={"PIP_REQUIRE_VIRTUALENV": "1"})
    return machine


def test_set_up_leaves_standard_input_and_output_to_the_command(ready):
    out, err = ready.first
    assert out == "for the command\n"
    assert "chatter" in err
    assert "libfabric" not in err and "FI_PROVIDER" not in err


def test_a_later_call_is_silent_and_keeps_arguments_folder_and_status(ready, tmp_path):
    words = ["", "two words", "*", "$HOME", "--prefix", "é\n"]
    code = "import os, sys; print(os.getcwd(), sys.argv[1:]); sys.exit(7)"
    assert ready.call("python", "-c", code, *words, cwd=tmp_path, status=7) == (f"{tmp_path} {words}\n", "")
    ready.call("no-such-command", status=127)


def test_the_command_replaces_the_script_and_gets_its_signals(ready):
    process = ready.start("bash", "-c", "echo $$; exec sleep 100")
    assert int(process.stdout.readline()) == process.pid
    process.terminate()
    process.communicate()
    assert process.returncode == -signal.SIGTERM


def test_a_chain_of_relative_links_finds_the_checkout(ready, tmp_path):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep" / "first").symlink_to(os.path.relpath(ready.checkout / "with-env", tmp_path / "deep"))
    (tmp_path / "second").symlink_to("deep/first")
    out, _ = ready.call("fracrd", script="./second", cwd=tmp_path, env={"CDPATH": str(ready.home)})
    assert out == f"{ready.checkout}/app/__init__.py\n"


def test_no_other_package_shadows_the_checkout(ready, tmp_path):
    site = ready.home / f".local/lib/python3.{sys.version_info.minor}/site-packages"
    for folder in (site, tmp_path):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "stray.py").touch()
    code = "import importlib.util, fracrd; fracrd.main(); print(importlib.util.find_spec('stray'))"
    env = {"PYTHONPATH": str(tmp_path), "PYTHONHOME": str(tmp_path), "PYTHONNOUSERSITE": "1"}
    out, _ = ready.call("python", "-c", code, env=env, cwd=ready.checkout.parent)
    assert out == f"{ready.checkout}/app/__init__.py\nNone\n"


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "ACTIVE": "yes"}),
        ({"OMP_NUM_THREADS": "4"}, {"OMP_NUM_THREADS": "4", "OPENBLAS_NUM_THREADS": "4"}),
        ({"OPENBLAS_NUM_THREADS": "2"}, {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "2"}),
        (
            {"CONDA_PREFIX": "/other", "CC": "other-cc", "PETSC_DIR": "/other"},
            {"CC": None, "PETSC_DIR": None},
        ),
        ({"CC": "clang", "prefix": "mine"}, {"CC": "clang", "prefix": "mine"}),
        ({"PKG_NAME": "mine"}, {"PKG_NAME": "mine", "ACTIVE": "yes"}),
    ],
)
def test_variables(ready, given, expected):
    seen = dict(line.split("=", 1) for line in ready.call("env", env=given)[0].splitlines())
    assert {name: seen.get(name) for name in expected} == expected


def test_another_home_finds_the_same_environment(ready, tmp_path):
    assert ready.call("--prefix", env={"HOME": str(tmp_path)}) == ready.call("--prefix")


def test_a_copy_runs_its_own_code_and_follows_its_own_pyproject(ready, tmp_path):
    copy = shutil.copytree(ready.checkout, tmp_path / "copy")
    assert ready.call("fracrd", script=copy / "with-env")[0] == f"{copy}/app/__init__.py\n"
    (copy / "pyproject.toml").write_text(PROJECT.replace('{ fracrd = "fracrd:', '{ renamed = "fracrd:'))
    assert ready.call("renamed", script=copy / "with-env")[0] == f"{copy}/app/__init__.py\n"
    assert ready.call("fracrd") == (f"{ready.checkout}/app/__init__.py\n", "")
    assert ready.created() == ["micromamba"]


def test_a_changed_environment_file_makes_a_new_environment(fresh):
    old, _ = fresh.call("--prefix")
    (fresh.checkout / "environment.yml").write_bytes(
        b"channels:\r\n  - conda-forge\r\ndependencies:\r\n  # - old\r\n  - a=1=*x  # why\r\n\r\n  - b=2"
    )
    new = fresh.call("--prefix")[0].strip()
    assert new != old.strip()
    asked = (fresh.home / "asked").read_text()
    assert asked.endswith(f"{new} --override-channels --channel=conda-forge a=1=*x b=2\n")
    assert len(fresh.created()) == 2


@pytest.mark.parametrize("manager", ["mamba", "conda"])
def test_other_managers(tmp_path, manager):
    machine = Machine(tmp_path, manager)
    machine.call("--prefix")
    assert machine.created() == [manager]


@pytest.mark.parametrize(
    ("send", "number"), [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGINT), (os.killpg, signal.SIGKILL)]
)
def test_an_interrupted_set_up_starts_afresh(fresh, send, number):
    process = fresh.start_held()
    send(process.pid, number)
    process.communicate(timeout=60)  # returns only once the manager has gone too
    assert process.returncode == -number
    (fresh.home / "hold").unlink()
    fresh.call("--prefix")
    assert len(fresh.created()) == 2


def test_a_failed_set_up_runs_nothing_and_is_tried_again(fresh):
    (fresh.home / "offline").touch()
    out, err = fresh.call("bash", "-c", "echo ran", status=1)
    assert not out and "could not create" in err
    (fresh.home / "offline").unlink()
    fresh.call("--prefix")
    assert len(fresh.created()) == 2


def test_two_first_calls_create_one_environment(fresh):
    first, second = fresh.start_held(), fresh.start("--prefix")
    assert "waiting" in second.stderr.readline()
    (fresh.home / "hold").unlink()
    assert first.communicate()[0] == second.communicate()[0] != ""
    assert fresh.created() == ["micromamba"]


def test_the_chosen_place_is_used_or_refused(fresh, tmp_path):
    out, _ = fresh.call("--prefix", env={"FRACRD_ENV_HOME": str(tmp_path / "big")})
    assert out.startswith(str(tmp_path / "big"))
    for place in (str(tmp_path / "a b"), str(tmp_path / "é"), "relative"):
        assert "FRACRD_ENV_HOME" in fresh.call("env", env={"FRACRD_ENV_HOME": place}, status=1)[1]


def test_says_what_is_missing(tmp_path):
    machine = Machine(tmp_path, manager=None)
    assert "Usage" in machine.call(status=2)[1]
    assert "micromamba, mamba, conda or python3" in machine.call("env", status=1)[1]
