"""The names under which a file's groups of cells or facets are known."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Group:
    """A group has a number, a name or both. A file may hold several sets of numbers, each a `source`."""

    number: int | None = None
    name: str = ""
    source: str = ""


def name_groups(groups: Iterable[Group]) -> tuple[dict[str, list[Group]], dict[str, str]]:
    """The groups that each name stands for, and why some other names cannot be used.

    A name wins over a number that is spelled the same. With several sources, SOURCE_NUMBER is a name too.
    """
    groups = list(dict.fromkeys(groups))
    taken = {group.name for group in groups}
    numbered = [group for group in groups if group.number is not None]
    several = len({group.source for group in numbered}) > 1
    sources = defaultdict(list)
    for group in numbered:
        sources[group.number].append(group.source)

    names, refusals = defaultdict(list), {}
    for group in groups:
        if group.name:
            names[group.name].append(group)
        if group.number is None:
            continue
        if several and f"{group.source}_{group.number}" not in taken:
            names[f"{group.source}_{group.number}"].append(group)
        if str(group.number) in taken:
            continue
        rivals = list(dict.fromkeys(sources[group.number]))
        if len(rivals) == 1:
            names[str(group.number)].append(group)
        else:
            choices = " or ".join(f"{source}_{group.number}" for source in rivals)
            refusals[str(group.number)] = f"is ambiguous, as several sets of tags use it; write {choices}"
    return dict(names), refusals
