"""Copies of the files that a case names, so that its run's folder stands alone."""

import copy
import itertools
import shutil
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.case.tables.initial import EarlierRun
from fracrd.meshes.files import copy_mesh
from fracrd.parallel import blame
from fracrd.simulation.initial import last_state


def copy_inputs(case: Case, document: dict[str, Any], run: Path, made: list[Path]) -> dict[str, Any]:
    """The case's tables, pointing at copies under `inputs/`. Each new folder is added to `made`."""

    def new_folder(kind: str) -> Path:
        folders = (run / "inputs" / f"{kind}-{number}" for number in itertools.count(1))
        made.append(next(folder for folder in folders if not folder.exists()))
        made[-1].mkdir(parents=True)
        return made[-1]

    document, copies = copy.deepcopy(document), {}
    if case.mesh.file:
        with blame("mesh.file"):
            document["mesh"]["file"] = (
                copy_mesh(case.mesh.file, new_folder("mesh")).relative_to(run).as_posix()
            )
    for name, species in case.species.items():
        if isinstance(species.initial, EarlierRun):
            earlier = species.initial.run
            if earlier not in copies:
                with blame(f"species.{name}.initial"):
                    checkpoint = last_state(earlier, MPI.COMM_SELF)
                copies[earlier] = new_folder("run")
                shutil.copytree(checkpoint, copies[earlier] / "checkpoints" / checkpoint.name)
            document["species"][name]["initial"] = {"run": copies[earlier].relative_to(run).as_posix()}
    return document
