"""The few collective operations that the package needs. All of them also work without an MPI library."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.parallel.departure import DepartureWatch
from lymph_mpi.parallel.failure import FailureChannel, mark_shared, portable
from lymph_mpi.parallel.service import Service, Services
from lymph_mpi.parallel.startup import whole_job
from lymph_mpi.parallel.timing import Clock

T = TypeVar("T")
_DONE, _FAILED, _ASKING = range(3)  # where a rank stands in a `together` block
_OBJECTS, _BUFFERS = range(2)  # tags of messages


class _Block(NamedTuple):
    services: Services  # they stand for the group
    figures: int  # how many its reductions carry beside where the ranks stand


_outermost_block: ContextVar[_Block | None] = ContextVar("outermost_block", default=None)


class Communicator:
    """A group of ranks, with the clock of the work that they share. Every method is collective."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.is_whole_job = True
        self.watch: DepartureWatch | None = None
        self.failures: FailureChannel | None = None
        self.services = Services()
        self.clock = Clock()
        self.memory: float | None = None  # what `bytes_per_rank` found

    def with_new_clock(self) -> "Communicator":
        """The same ranks, for one run."""
        fresh = copy.copy(self)
        fresh.clock = Clock()
        return fresh

    def sum(self, value: Any) -> Any:
        return self._reduce(value, "SUM")

    def max(self, value: Any) -> Any:
        return self._reduce(value, "MAX")

    def min(self, value: Any) -> Any:
        return self._reduce(value, "MIN")

    def sum_each(self, tables: Sequence[Mapping[str, Array]]) -> list[dict[str, Array]]:
        """Of many small arrays, in one call."""
        arrays = [np.asarray(array) for table in tables for array in table.values()]
        if self.size > 1 and arrays:
            totals = self.sum(np.concatenate([array.ravel() for array in arrays]))
            parts = np.split(totals, np.cumsum([array.size for array in arrays[:-1]], dtype=int))
            arrays = [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]
        found = iter(arrays)
        return [{name: next(found) for name in table} for table in tables]

    def any(self, flag: object) -> bool:
        return bool(self.max(int(bool(flag))))

    def norm(self, values: Array) -> float:
        """The Euclidean norm of a vector whose entries are spread over the ranks. Squares cannot spoil it."""
        with np.errstate(all="ignore"):
            square = self.sum(float(values @ values))
            if 1e-280 < square < 1e280 or np.isnan(square):
                return float(np.sqrt(square))
            largest = self.max(float(np.abs(values).max(initial=0)))
            if largest in (0, np.inf):
                return largest
            return largest * float(np.sqrt(self.sum(float(np.square(values / largest).sum()))))

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1:
            return value
        from mpi4py import MPI

        # Always doubles, so that a rank without cells cannot send another type than the rest.
        result = np.array(value, dtype=float, ndmin=1, order="C")
        if self.watch is None:
            self.mpi.Allreduce(MPI.IN_PLACE, result, op=getattr(MPI, operation))
        else:
            self.watch.wait(self.mpi.Iallreduce(MPI.IN_PLACE, result, op=getattr(MPI, operation)))
        result = result.astype(np.asarray(value).dtype)
        return result if np.ndim(value) else result.item()

    @property
    def _objects(self) -> Any:
        """Sends arrays from where they lie, and beyond the 2 GiB at which a plain pickled message fails."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.mpi)

    def allgather(self, value: T) -> list[T]:
        """Of small values."""
        return [value] if self.size == 1 else self.mpi.allgather(value)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0; an empty list elsewhere."""
        return list(self.exchange({0: value}, () if self.rank else range(self.size)).values())

    def broadcast(self, value: T) -> T:
        if self.size == 1:
            return value
        received = self._objects.bcast(None if self.rank else value)
        return received if self.rank else value

    def exchange(self, outgoing: Mapping[int, T], sources: Iterable[int] | None = None) -> dict[int, T]:
        """Send values to some ranks, and return what has come, by ascending rank.

        With the `sources` known, only ranks that have something for each other communicate.
        """
        if self.size == 1:
            return dict(outgoing)
        if sources is None:
            sends, receives = np.zeros((2, self.size), dtype=np.int8)
            sends[list(outgoing)] = 1
            self.mpi.Alltoall(sends, receives)
            sources = np.flatnonzero(receives).tolist()
        objects, me = self._objects, self.rank
        requests = [objects.isend(value, rank, _OBJECTS) for rank, value in outgoing.items() if rank != me]
        received = {r: outgoing[r] if r == me else objects.recv(source=r, tag=_OBJECTS) for r in sorted(sources)}
        for request in requests:
            request.wait()
        return received

    def start_exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> Callable[[], None]:
        """Fill the contiguous arrays `incoming` from those that other ranks send. The result waits until they are."""
        requests = [self.mpi.Irecv(values, rank, _BUFFERS) for rank, values in incoming.items()]
        requests += [self.mpi.Isend(values, rank, _BUFFERS) for rank, values in outgoing.items()]
        return partial(requests[0].Waitall, requests) if requests else lambda: None

    def scatter(self, piece: Callable[[int], T]) -> T:
        """Rank 0 makes and sends one piece at a time, so that it never holds them all."""
        if self.rank:
            return self.exchange({}, [0])[0]
        for rank in range(1, self.size):
            self.exchange({rank: piece(rank)}, ())
        return piece(0)

    def ranks_on_node(self) -> int:
        """Of this group."""
        if self.size == 1:
            return 1
        from mpi4py import MPI

        return self.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())

    @property
    def must_keep_silent(self) -> bool:
        """Inside a `together` block, of whichever group, the other ranks cannot be expected to make the same calls."""
        return self.size > 1 and _outermost_block.get() is not None

    def can_ask(self, service: Service) -> bool:
        """Whether the open block is of this group, and the object was offered to it."""
        block = _outermost_block.get()
        return block is not None and block.services is self.services and self.services.number_of(service) is not None

    def ask(self, service: Service, question: Array) -> Array:
        """The one way to communicate inside a `together` block. Any rank may, as often as it likes."""
        block = _outermost_block.get()
        self.max(np.append(_ASKING, np.zeros(block.figures if block else 0)))
        answer = self._serve(self.services.number_of(service), question)
        if answer is None:
            raise InputError(
                "A callable uses a Field that another rank lacks. Make it alike on all ranks, and keep it."
            )
        return answer

    def _serve(self, asked: int | None = None, question: Array | None = None) -> Array | None:
        answer = None
        for number in sorted({number for number in self.allgather(asked) if number is not None}):
            service = self.services.by_number.get(number)
            if not self.any(service is None) and service is not None:
                found = service.answer(question if number == asked else None)
                answer = found if number == asked else answer
        return answer

    @contextmanager
    def together(self, figures: int = 0) -> Iterator[Array]:
        """Raise on all ranks what the block raises on any. The block itself must not communicate, except by `ask`.

        It gets an array of so many `figures`, which afterwards holds their maxima at no further call. A block without
        any costs no call at all inside another of the same group.
        """
        outer, maxima = _outermost_block.get(), np.zeros(figures)
        if outer and outer.services is self.services and not figures:
            yield maxima
            return
        failure: BaseException | None = None
        opened = _outermost_block.set(outer or _Block(self.services, figures))
        try:
            yield maxima
        except (Exception, SystemExit) as error:
            if self.size == 1:
                raise
            failure = error
        finally:
            _outermost_block.reset(opened)
        if self.size == 1:
            return
        while (agreed := self.max(np.append(_DONE if failure is None else _FAILED, maxima)))[0] == _ASKING:
            self._serve()
        if agreed[0] == _DONE:
            maxima[:] = agreed[1:]
            return
        failures = self.allgather(None if failure is None else portable(failure, self.rank))
        first = next(rank for rank, error in enumerate(failures) if error is not None)
        chosen = failure if first == self.rank else failures[first]
        assert chosen is not None
        raise mark_shared(chosen)

    def on_root(self, work: Callable[[], T]) -> T:
        """Do the work on rank 0 and give every rank its result or its exception."""
        result: Any = None
        with self.together():
            if self.rank == 0:
                result = work()
        return self.broadcast(result)


_groups: list[Communicator] = []


def joined(mpi: Any) -> Communicator:
    """The group of an MPI communicator's ranks. Collective on them the first time.

    It talks on a duplicate, so that no message meets one of the script's, and its fields outlive the original.
    Communicators of the same ranks share a group, so that a long ensemble does not use up MPI's supply of them.
    """
    from mpi4py import MPI

    comm = next((known for known in _groups if MPI.Comm.Compare(known.mpi, mpi) in (MPI.IDENT, MPI.CONGRUENT)), None)
    if comm is None:
        comm = Communicator(mpi.Dup())
        comm.is_whole_job = comm.size == MPI.COMM_WORLD.Get_size()
        if comm.size > 1:
            comm.watch, comm.failures = DepartureWatch(comm.mpi), FailureChannel(comm.mpi, comm.is_whole_job)
        _groups.append(comm)
    FailureChannel.latest = comm.failures
    return comm


def world() -> Communicator:
    """All the ranks of this job. Collective the first time."""
    mpi = whole_job()
    return _WITHOUT_MPI if mpi is None else joined(mpi)


_WITHOUT_MPI = Communicator()
