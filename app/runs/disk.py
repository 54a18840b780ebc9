"""A quick refusal of a run whose output the disk cannot hold. The estimate errs on the low side."""

import shutil
from pathlib import Path

from fracrd.case.schema import Case
from fracrd.errors import InputError
from fracrd.fem.space.space import Space
from fracrd.output.schedule import Schedule
from fracrd.parallel import on_root
from fracrd.simulation.budget import history_bytes, in_bytes


def check_disk(case: Case, space: Space, schedule: Schedule, folder: Path) -> None:
    nodes = space.dofs
    count = sum(not (one.domain or one.volume) for one in case.species.values())  # those on all the nodes
    history = history_bytes(case, nodes)[1]
    states = 0 if case.only_pools else len(schedule.field_times)
    # A value takes over 10 bytes in base64, the compressed mesh at least 4 a node, and a file one block.
    fields = states * max(nodes * (10 * count + 4 * bool(count)), 4096)
    free = on_root(space.comm, lambda: _free_space(folder))
    if fields + history > free:
        raise InputError(
            f"{schedule.key}: {states:,} states of {nodes:.3g} nodes and a checkpoint need at least "
            f"{in_bytes(fields + history)} of disk, and {folder} has {in_bytes(free)}; "
            "output.fields limits the states whose fields are written"
        )


def _free_space(folder: Path) -> int:
    """What is free, and what the states already there hold, since the run replaces or continues them."""
    return shutil.disk_usage(folder).free + sum(path.stat().st_size for path in folder.glob("fields/st*-*"))
