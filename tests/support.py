"""Launching the product as a user does."""

import atexit
import os
import subprocess
import sys
from pathlib import Path

from standby import Standby

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
_standing = {}  # by the number of ranks


def command_line(*words, ranks=1):
    return [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), *map(str, words)]


def launch(*words, ranks=1, status=0, cwd=None, timeout=300, env=None):
    """Run a command, under mpirun for several ranks, and check its exit status."""
    done = subprocess.run(
        command_line(*words, ranks=ranks),
        capture_output=True,
        text=True,
        cwd=cwd,
        timeout=timeout,
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        check=False,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def python(*words, **options):
    """In a new interpreter, for what patches the product or depends on how a process starts and ends."""
    return launch(sys.executable, *words, **options)


def script(*words, ranks=1, status=0, cwd=None, timeout=300):
    """As `python`, in interpreters that earlier tests have used. It must leave them as it found them."""
    if ranks not in _standing or not _standing[ranks].alive:
        _standing[ranks] = Standby(command_line(ranks=ranks), ranks)
    done = _standing[ranks].run(list(map(str, words)), Path(cwd or ".").absolute(), timeout)
    if ranks > 2:  # which few tests ask for, so they are not worth their memory
        _standing.pop(ranks).close()
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli(*words, fresh=False, **options):
    """The command `fracrd`. It gets a new process if it is to be `fresh`, or has an `env` of its own."""
    if fresh or "env" in options:
        done = launch("fracrd", *words, **options)
    else:
        done = script("-m", "fracrd", *words, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


@atexit.register
def _dismiss():
    for standby in _standing.values():
        standby.close()
