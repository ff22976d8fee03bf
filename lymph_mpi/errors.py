"""The failures that a user can expect. Each message names the cause and the remedy."""

import difflib
from collections.abc import Iterable


class LymphError(Exception):
    """An expected failure: shown as one message, with no traceback."""

    exit_status = 1


class InputError(LymphError):
    """The case, the mesh or an argument is wrong."""

    exit_status = 2


class RunError(LymphError):
    """The input was accepted, but the computation or its output failed."""


class Divergence(RunError):
    """A solution or an iteration ran away. The run may know a deeper cause than the message does."""


class Interruption(Exception):
    """A run must stop in the middle of a solve, for this `reason`. All ranks raise it, and the time loop catches it.

    `progress` is the last iterate, if there is one to go on from.
    """

    def __init__(self, reason: str, progress: object = None) -> None:
        super().__init__(reason)
        self.reason, self.progress = reason, progress


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name and lists them all."""
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    guess = f"Did you mean '{by_lower[nearest[0]]}'? " if nearest else ""
    return f"{guess}The choices are: {', '.join(by_lower.values()) or 'none'}."


def name_point(point: Iterable[float], digits: int = 9) -> str:
    """For a message."""
    return f"({', '.join(f'{value:.{digits}g}' for value in point)})"
