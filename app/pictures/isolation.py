"""Rendering in a process of its own: without an OpenGL driver, VTK dies of a segmentation fault."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fracrd.errors import InputError, RunError, explain_missing_packages
from fracrd.parallel import outside_mpi

if TYPE_CHECKING:
    from fracrd.output.results import Results

_WITHHELD = ("DISPLAY", "MPLBACKEND")  # the child opens no window
# conda-forge's EGL does not look here, where its Mesa is listed, and a bare machine has no other.
_MESA = Path(sys.base_prefix, "share", "glvnd", "egl_vendor.d", "50_mesa.json")
_CHILD = "from fracrd.pictures.isolation import serve; serve()"


def isolated(seconds: float, function: str, *arguments: Any) -> Any:
    """Call "module.function" of this package in a new interpreter, and return its result.

    A failure comes back as a short message. `multiprocessing` would fork a process that holds MPI, or run the
    user's script a second time.
    """
    environment = {name: value for name, value in outside_mpi().items() if name not in _WITHHELD}
    if _MESA.is_file():
        environment.setdefault("__EGL_VENDOR_LIBRARY_FILENAMES", str(_MESA))
    with tempfile.TemporaryDirectory(prefix="fracrd-") as scratch:
        # Files, not pipes: PETSc aborts a process that writes to the pipe of a dead child.
        job, answer = Path(scratch, "job"), Path(scratch, "answer")
        job.write_bytes(pickle.dumps((function, arguments)))
        try:
            status = subprocess.run(
                [sys.executable, "-P", "-c", _CHILD, job, answer],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                timeout=seconds,
                check=False,
            ).returncode
        except subprocess.TimeoutExpired:
            raise RunError(f"the renderer did not finish in {seconds:.0f} seconds") from None
        result = pickle.loads(answer.read_bytes()) if answer.exists() and not status else None
    if isinstance(result, Exception):
        raise result
    if status in (-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGBUS):
        raise RunError("the renderer crashed, as it does without OpenGL; conda-forge's mesalib provides that")
    if status:
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        raise RunError(f"the renderer ended early: {cause}")
    return result


def patience(results: "Results", frames: int = 1) -> float:
    """Seconds after which a renderer is taken to hang: some twenty times what it needs."""
    return 120 + frames * (5 + 1e-4 * results.info.get("dofs", 0))


def serve() -> None:
    """The child's side of `isolated`."""
    try:
        with explain_missing_packages():
            function, arguments = pickle.loads(Path(sys.argv[1]).read_bytes())
            module, _, name = function.partition(".")
            result = getattr(import_module(f"fracrd.pictures.{module}"), name)(*arguments)
    except Exception as error:
        message = (str(error).strip() or type(error).__name__).splitlines()[0]
        kind = InputError if isinstance(error, InputError) else RunError
        result = kind(message)
    Path(sys.argv[2]).write_bytes(pickle.dumps(result))
    os._exit(0)  # some drivers crash while they are unloaded
