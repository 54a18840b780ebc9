"""The `[petsc]` table."""

import re
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
)

from fracrd.case.tables.base import KeyFault


def _solver_options(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    options = {}
    for key, value in table.items():
        name = key.lstrip("-").lower()
        text = str(value).lower() if isinstance(value, bool) else str(value)
        if not re.fullmatch(r"[a-z]\w{0,150}", name, re.ASCII) or isinstance(value, dict | list):
            raise KeyFault(key, 'write a PETSc option as name = value, such as pc_type = "gamg"')
        # PETSc can load Python classes and libraries, and send its viewers to files and sockets.
        viewer = re.search("view|monitor|converged_r", name)
        prints = viewer and not re.fullmatch(r"true|false|(::\w+)?", text)
        loads = (
            re.search("python|dll_|file|dump|draw|saws|_dir|path|prefix", name) or "python" in text.lower()
        )
        if prints or loads or not re.fullmatch(r"[\w.,:+-]{0,200}", text, re.ASCII):
            raise KeyFault(key, "a case may tune the solver, but not load code or write elsewhere")
        if not (viewer and text == "false"):  # PETSc's viewers are on if they are named at all
            options[name] = "" if viewer and text == "true" else text
    return options


PetscOptions = Annotated[dict[str, str], BeforeValidator(_solver_options)]
