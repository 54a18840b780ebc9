"""The failures that a user is meant to read. Every rank raises the same one."""


class InputError(ValueError):
    """Bad input: nothing was run or changed. The message names the key or file and the cause."""


class RunError(RuntimeError):
    """A run that began and could not go on. What it saved is kept."""
