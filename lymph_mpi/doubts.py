"""Warnings: the one way in which a run says that a result is doubtful."""

from collections.abc import Callable, Iterable, Mapping
from enum import StrEnum

from lymph_mpi.errors import RunError
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.failure import mark_shared


class Kind(StrEnum):
    NEGATIVE = "negative"
    UNRESOLVED = "unresolved"
    RINGING = "ringing"
    TOLERANCE = "tolerance"
    PRECISION = "precision"
    INACCURATE = "inaccurate"
    IGNORED = "ignored"


def warning_line(warning: Mapping[str, str]) -> str:
    return f"warning ({warning['kind']}): {warning['message']}"


class Doubts:
    """The warnings of one run, the same on all ranks. `announce` gets each line on rank 0, when it arises."""

    def __init__(self, comm: Communicator, announce: Callable[[str], None] = print, strict: bool = False) -> None:
        self.comm, self._announce, self._strict = comm, announce, strict
        self._found: dict[tuple[Kind, str], str] = {}

    def has(self, kind: Kind, topic: str | None = None) -> bool:
        """Without a topic, about any."""
        return any(own == kind and topic in (None, about) for own, about in self._found)

    def warn(self, kind: Kind, topic: str, message: str | None) -> None:
        """Collective. Ranks with nothing to say pass None, and the first of the others speaks, once for each topic.

        The message names the cause, the place or time, and the remedy.
        """
        if (kind, topic) in self._found or not self.comm.any(message):
            return
        self._found[kind, topic] = next(filter(None, self.comm.allgather(message)))
        if self.comm.rank == 0:
            self._announce(warning_line(self.listed()[-1]))

    def clear(self) -> None:
        self._found.clear()

    def enforce(self) -> None:
        """In a strict run, fail if there is a warning. It is called where the state is whole and can be stored."""
        if self._strict and self._found:
            kinds = ", ".join(dict.fromkeys(kind for kind, _ in self._found))
            raise mark_shared(
                RunError(f"The run is strict, and drew a warning ({kinds}). Follow the warning's advice.")
            )

    def listed(self) -> list[dict[str, str]]:
        return [{"kind": str(kind), "message": message} for (kind, _), message in self._found.items()]

    def record(self) -> list[tuple[str, str, str]]:
        """For a snapshot."""
        return [(str(kind), topic, message) for (kind, topic), message in self._found.items()]

    def restore(self, record: Iterable[Iterable[str]]) -> None:
        """Collective."""
        for kind, topic, message in record:
            self.warn(Kind(kind), topic, message)
