"""How a run tells of its progress."""

from collections.abc import Mapping
from typing import Any


class Reporter:
    """Hears of a run on rank 0. This one prints the notes and warnings, and nothing else."""

    def note(self, text: str) -> None:
        print(f"note: {text}", flush=True)

    def warning(self, line: str) -> None:
        print(line, flush=True)

    def begin(self, facts: Mapping[str, Any]) -> None:
        """The set-up is done."""

    def progress(self, row: Mapping[str, Any], total: int | None) -> None:
        """A row of the history, and the last step or the most cycles; None if the steps vary."""


class Quiet(Reporter):
    def note(self, text: str) -> None:
        """Says nothing but warnings."""


class Silent(Quiet):
    def warning(self, line: str) -> None:
        """For a run that only serves to check another."""
