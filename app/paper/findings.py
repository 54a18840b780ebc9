"""What the items share: where they write, and the pieces of a report."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class PaperSetup:
    """`end` is the last time of Example 5.2, and `direct_end` that of its run with the direct sum."""

    folder: Path
    end: float = 500
    direct_end: float = 100


@dataclass(frozen=True)
class Finding:
    """`text` is the item's section of the report, in Markdown. `headline` is its result in a line."""

    headline: str
    text: str


def paragraphs(*parts: str) -> str:
    return "\n\n".join(parts)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def plot_costs(axes: Axes, curves: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> None:
    """Each method's seconds against its steps."""
    for label, (steps, times) in curves.items():
        axes.loglog(steps, times, "o-", label=label)
    axes.set(xlabel="steps", ylabel="seconds")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.legend()


def seconds(action: Callable[[], object]) -> float:
    """Processor time, which other work on the machine hardly changes."""
    start = time.process_time()
    action()
    return max(time.process_time() - start, 1e-6)
