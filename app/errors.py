"""The failures that a user is meant to read. Every rank raises the same one."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input: nothing was run or changed. The message names the key or file and the cause."""


class RunError(RuntimeError):
    """A run that began and could not go on. What it saved is kept."""


class RunStopped(RunError):
    """A run that a signal ended. `fracrd.resume` continues it."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def suggest(word: str, choices: Iterable[str]) -> str:
    """The tail of a message that offers the nearest choice, or nothing."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower()[:100], by_lower_case, n=1, cutoff=0.65)
    return f"; did you mean {by_lower_case[close[0]]!r}?" if close else ""
