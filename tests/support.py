"""Launching the product as a user does."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"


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
    return launch(sys.executable, *words, **options)


def cli(*words, **options):
    done = launch("fracrd", *words, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done
