"""The times at which a step takes its data: its ends if they are smooth, and otherwise enough for their mean."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lymph_mpi.arrays import Array
from lymph_mpi.data.round_off import is_round_off, jitter
from lymph_mpi.data.signals import Signal
from lymph_mpi.data.table_rule import TableRule
from lymph_mpi.doubts import Doubts, Kind
from lymph_mpi.expressions.graph import postorder
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.legendre import gauss

_BLOCK, _AROUND = 1024, 6  # steps that are looked at together, and on either side of a step for its scale
# Second differences over quarter steps, as shares of how much the signal varies nearby. A sine reaches the first
# limit at about six steps a period. A table is straight between its rows, so there any bend is a corner.
_ROUGH, _ROUGH_IN_A_TABLE, _JUMP = 0.04, 1e-3, 0.25
_DEPTH, _MOST_PIECES = 30, 64
_SMOOTH, _NEEDS_MEAN, _JUMPS = range(3)


def _nearby(values: Array, reach: int, pick: np.ufunc) -> Array:
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], mode="edge")
    return pick.reduce(sliding_window_view(padded, 2 * reach + 1, axis=-1), axis=-1)


def _by_step(values: Array, pick: np.ufunc) -> Array:
    """(points, 4 steps + 1) -> (points, steps), both ends included."""
    return pick.reduce(sliding_window_view(values, 5, axis=1)[:, ::4], axis=2)


def _range(signal: Signal, times: Array) -> tuple[Array, Array, Array]:
    """At quarter steps: the values, and for each step the lowest and the highest nearby."""
    values = signal(times)
    low, high = (_nearby(_by_step(values, pick), _AROUND, pick) for pick in (np.fmin, np.fmax))
    slack = 1e-9 * np.fmax(-low, high) + 1e-250
    return values, low - slack, high + slack


def peaks(signal: Signal, start: Array, end: Array, low: Array, high: Array) -> Array:
    """The intervals in which the signal leaves the given range (points, intervals) by much."""
    low, high, number = low - (high - low) / 2, high + (high - low) / 2, np.arange(len(start))
    found = [number[:0]]
    for _ in range(_DEPTH):
        may = np.flatnonzero(signal.exceeds(start, end, low[:, number], high[:, number]))
        if not 0 < len(may) <= 4 * _BLOCK:
            break
        start, end, number = start[may], end[may], number[may]
        middle = (start + end) / 2
        values = signal(middle)
        does = ((values < low[:, number]) | (values > high[:, number])).any(axis=0)
        found.append(number[does])
        start, end, number = (np.append(a[~does], b[~does]) for a, b in ((start, middle), (middle, end), (number,) * 2))
    return np.concatenate(found)


def _kinds(signal: Signal, times: Array) -> Array:
    """(steps,)."""
    values, low, high = _range(signal, times)
    bends = _by_step(np.pad(np.abs(np.diff(values, 2)), [(0, 0), (1, 1)]), np.fmax)
    bend = np.fmax.reduce(bends / (high - low), axis=0)
    jumps = bend > _JUMP
    if jumps.any() and is_round_off(jitter(lambda share: signal(times + share * (times[-1] - times[-2])))):
        return np.full(len(jumps), _SMOOTH)
    jumps[peaks(signal, times[:-1:4], times[4::4], low, high)] = True
    limit = _ROUGH_IN_A_TABLE if any(node.op == "table" for node in postorder([signal.formula])) else _ROUGH
    # An imposed value is right at the ends of the step as long as it is continuous. For the rest, means and ends
    # each give the right total, but a mixture within one pulse would not.
    rough = jumps if signal.holds else _nearby(jumps | (bend > limit), _AROUND // 2, np.logical_or)
    return np.where(jumps, _JUMPS, rough * _NEEDS_MEAN)


def _breaks(signal: Signal, first: float, last: float) -> tuple[list[float], bool]:
    """Times that cut the interval into pieces on which the signal is smooth, and whether that succeeded."""
    nodes, weights = gauss(3)
    inner = np.concatenate([nodes, nodes / 2, (1 + nodes) / 2, [1e-9, 1 - 1e-9]])
    rules = np.concatenate([weights, -weights / 2, -weights / 2, [0, 0]])
    # A second comparison sees what lies between the outermost nodes and the ends.
    ends = np.linalg.svd(np.vander(inner[[0, 1, 2, 3, 8, 9, 10]], 6).T)[2][-1]
    start, end, size, leaves = np.array([first]), np.array([last]), 0.0, []
    for depth in range(_DEPTH + 1):
        values = signal((start[:, None] + (end - start)[:, None] * inner).ravel()).reshape(-1, len(start), len(inner))
        values = np.nan_to_num(values)
        low, high = values.min(axis=2), values.max(axis=2)
        size = np.maximum(size, np.maximum(high.max(axis=1) - low.min(axis=1), 1e-7 * np.abs(values).max(axis=(1, 2))))
        error = np.maximum(np.abs(values @ rules), np.abs(values[..., [0, 1, 2, 3, 8, 9, 10]] @ ends))
        allowed = 1e-5 * size[:, None] + 1e-250
        split = (error > allowed * np.sqrt((last - first) / (end - start)).clip(max=10)).any(axis=0)
        slack = 2 * (high - low) + 5 * allowed
        split[peaks(signal, start, end, low - slack, high + slack)] = True
        if split.sum() > _MOST_PIECES:
            return list(np.linspace(first, last, 4 * _MOST_PIECES + 1)), False
        split &= depth < _DEPTH
        leaves += [(a, depth) for a in start[~split]]
        if not split.any():
            break
        middle = (start + end)[split] / 2
        start, end = np.append(start[split], middle), np.append(middle, end[split])
    return _without_ladders(sorted(leaves), signal, last), True


def _without_ladders(leaves: list[tuple[float, int]], signal: Signal, last: float) -> list[float]:
    """Halving towards a jump leaves a ladder of pieces. If the signal is level on them, the jump alone is enough."""
    starts = np.array([start for start, _ in leaves])
    widths = np.diff(starts, append=last)
    values = signal((starts[:, None] + widths[:, None] * gauss(3)[0]).ravel()).reshape(-1, len(starts), 3)
    both = np.concatenate([values[:, :-1], values[:, 1:]], axis=2)
    return list(starts[1:][(np.ptp(both, axis=2) > 0).any(axis=0)])


class TimeRule:
    """For steps of one length, of which one starts at `origin`, in a run over `span`. All methods are collective."""

    def __init__(
        self, signals: Sequence[Signal], origin: float, step: float, span: tuple[float, float], doubts: Doubts
    ) -> None:
        self._signals, self._origin, self.step, self._span, self._doubts = signals, origin, step, span, doubts
        self._comm, self._first, self._kinds = doubts.comm, 0, np.zeros(0, dtype=np.int64)
        self._idle = not self._comm.any(signals)
        self._tables = TableRule(self._comm, signals, lambda *interval: _breaks(*interval)[0])

    def _kind(self, start: float, end: float) -> int:
        """The roughest among the steps that the interval overlaps."""
        first = math.floor((start - self._origin) / self.step + 1e-6)
        stop = max(math.ceil((end - self._origin) / self.step - 1e-6), first + 1)
        if not self._idle and not self._first <= first < stop <= self._first + len(self._kinds):
            count = max(min(_BLOCK, math.ceil((self._span[1] - start) / self.step) + 2), stop - first)
            before = int(np.clip((start - self._span[0]) / self.step + 1e-6, 0, 2 * _AROUND))
            times = self._origin + self.step * (first + np.arange(-4 * before, 4 * (count + 2 * _AROUND) + 1) / 4)
            kinds = np.zeros(count, dtype=np.int64)
            with self._comm.together(), np.errstate(all="ignore"):
                for signal in self._signals:
                    kinds = np.maximum(kinds, _kinds(signal, np.maximum(times, self._span[0]))[before : before + count])
            self._first, self._kinds = first, self._comm.max(kinds)
        return _SMOOTH if self._idle else int(self._kinds[first - self._first : stop - self._first].max())

    def jumps(self, start: float, end: float) -> bool:
        return self._kind(start, end) == _JUMPS

    def average(self, start: float, end: float, usual: TimeAverage) -> TimeAverage:
        """The `usual` times, or those for the mean over the interval."""
        start = max(start, self._span[0])
        if self._kind(start, end) == _SMOOTH:
            return usual
        if (found_in_tables := self._tables.weights(start, end)) is not None:
            return TimeAverage.of(found_in_tables, rough=True)
        breaks, complaint = [start, end], None
        with self._comm.together(), np.errstate(all="ignore"):
            for signal in self._signals:
                found, resolved = _breaks(signal, start, end)
                breaks += found
                if not resolved and not any(node.op == "table" for node in postorder([signal.formula])):
                    complaint = (
                        f"{signal.name} changes too often within the step at t = {start:.6g} for its mean to be found. "
                        "Use a smaller time.step, or give the mean yourself."
                    )
        self._doubts.warn(Kind.UNRESOLVED, "time", complaint)
        edges, (nodes, weights) = np.unique(np.concatenate(self._comm.allgather(breaks))), gauss(3)
        widths = np.diff(edges)[:, None]
        times, shares = edges[:-1, None] + widths * nodes, widths * weights / (end - start)
        merged: dict[float, float] = {}
        for time, share in zip(times.ravel().tolist(), shares.ravel().tolist(), strict=True):
            merged[time] = merged.get(time, 0.0) + share
        return TimeAverage.of(merged, rough=True)
