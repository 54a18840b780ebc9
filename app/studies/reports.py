"""Tables for people, and extras whose failure must not cost a result."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fracrd.parallel import log


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


@contextmanager
def attempted(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning(f"{what} could not be made: {getattr(error, 'strerror', None) or error}")
