"""Where steps of any length must look at the data: the times at which they switch, and pulses between two samples."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.data.signals import Signal
from lymph_mpi.data.time_rule import peaks
from lymph_mpi.expressions.graph import Expression, apply, postorder
from lymph_mpi.expressions.intervals import bounds
from lymph_mpi.parallel.communicator import Communicator

_FEW_ROWS = 200  # of a table. Up to so many its corners are switches, and beyond that only its jumps
_PARTS, _MOST_SEARCHES = 128, 300  # that an interval is cut into; of such intervals, for one formula
_SAMPLES = 2048  # over the whole run, which is all that is known of a callable between the steps
_UNNOTICED = 1e-8  # of a pulse's height: its tail before that is no reason for short steps


class _Test(NamedTuple):
    """The data switch where a formula in t passes one of the levels or, without levels, where it changes at all."""

    formula: Expression
    levels: Array | None

    def may_switch(self, start: Array, end: Array) -> Array:
        low, high = bounds(self.formula, lambda _: (start, end))
        if self.levels is None:
            return low != high
        return self.levels.searchsorted(low, "right") != self.levels.searchsorted(high, "right")


def _tests(formula: Expression) -> Iterator[_Test]:
    zero = np.zeros(1)
    for node in postorder([formula]):
        if node.names != {"t"} or not node.args or any(part.op == "call" for part in postorder([node])):
            continue
        if node.op == "table":
            curve = node.payload
            yield _Test(node.args[0], np.unique(curve.knots if len(curve.knots) <= _FEW_ROWS else curve.jumps))
        elif node.op in ("<", "<=", ">", ">=", "min", "max"):
            # From both sides, as the difference may rest at zero.
            yield from (_Test(a - b, zero) for a, b in (node.args, node.args[::-1]))
        elif node.op in ("abs", "sign", "heaviside"):
            yield _Test(node.args[0], zero)
        elif node.op == "mod":
            yield _Test(apply("floor", node.args[0] / node.args[1]), None)
        elif node.op in ("floor", "ceil", "round"):
            yield _Test(node, None)


def _earliest(may_hold: Callable[[Array, Array], Array], start: float, end: float, resolution: float) -> float:
    """The first time at which a test on intervals holds, however short they get; infinite if there is none."""
    waiting = [(start, end)]
    for _ in range(_MOST_SEARCHES):
        if not waiting:
            break
        first, last = waiting.pop()
        if last - first <= resolution:
            return (first + last) / 2
        edges = np.linspace(first, last, _PARTS + 1)
        found = np.flatnonzero(np.broadcast_to(may_hold(edges[:-1], edges[1:]), _PARTS))
        waiting += [(float(edges[k]), float(edges[k + 1])) for k in found[::-1]]
    return math.inf


class Switches:
    """Of the signals of a run. Times within the `margin` count as one. All methods are collective."""

    def __init__(self, signals: Sequence[Signal], span: tuple[float, float], comm: Communicator) -> None:
        self._signals, self._span, self._comm = signals, span, comm
        self._scale = max(map(abs, span))
        self.margin = 2e-13 * self._scale
        self._idle = not comm.any(signals)
        self._tests = list(
            {(test.formula, id(test.levels)): test for s in signals for test in _tests(s.formula)}.values()
        )
        self._last: tuple[float, float] = math.inf, -math.inf  # the data do not switch between these

    def after(self, time: float) -> float:
        """The next switch; infinite if there is none."""
        if self._idle:
            return math.inf
        if not self._last[0] <= time < self._last[1] - self.margin:
            first, last = time + 2 * self.margin, self._span[1]
            with self._comm.together(), np.errstate(all="ignore"):
                found = math.inf
                for test in self._tests:
                    found = min(found, _earliest(test.may_switch, first, min(found, last), self.margin / 100))
            found = self._comm.min(found)
            found = self._onset if first < self._onset < found else found
            self._last = time, found if math.isinf(found) else round(found, 13 - math.floor(math.log10(self._scale)))
        return self._last[1]

    def window(self, time: float) -> tuple[float, float]:
        """Within which a step from this time takes its data, so that they are on its side of a switch."""
        if self._idle:
            return self._span
        if time < self._onset - self.margin:
            return (self._span[0] + self.margin,) * 2
        return time + self.margin, min(self.after(time), self._span[1]) - self.margin

    @cached_property
    def _samples(self) -> tuple[Array, list[Array]]:
        """Times, and each signal's values (points, times)."""
        times = np.linspace(self._span[0] + self.margin, self._span[1], _SAMPLES + 1)
        with self._comm.together(), np.errstate(all="ignore"):
            return times, [np.nan_to_num(signal(times)) for signal in self._signals]

    @cached_property
    def _heights(self) -> list[float]:
        """How far each signal gets from its first value, between the samples too."""
        times, samples = self._samples
        heights = []
        for signal, values in zip(self._signals, samples, strict=True):
            least, most = signal.bounds(times[:-1], times[1:])
            reach = np.maximum(most - values[:, :1], values[:, :1] - least)
            heights.append(float(max(np.abs(values - values[:, :1]).max(), reach[np.isfinite(reach)].max(initial=0))))
        return heights

    @cached_property
    def _onset(self) -> float:
        """Until which all data rest, but for the far tails of pulses. It is the start if any of them move sooner."""
        (times, samples), start, onset = self._samples, self._span[0], self._span[1]
        with self._comm.together(), np.errstate(all="ignore"):
            for signal, values, height in zip(self._signals, samples, self._heights, strict=True):
                leaves = partial(_may_leave, signal, values[:, :1], _UNNOTICED * height)
                found = _earliest(leaves, times[0], self._span[1], self.margin) if height else math.inf
                halfway = np.array([(start + min(found, self._span[1])) / 2])
                is_a_tail = not leaves(times[:1], halfway, _UNNOTICED**0.5).any()
                onset = min(onset, found if is_a_tail and (found < math.inf or not height) else start)
        onset = self._comm.min(onset)
        is_worth_it = 1e-3 < (onset - start) / (self._span[1] - start) < 1
        return round(onset - 4 * self.margin, 13 - math.floor(math.log10(self._scale))) if is_worth_it else start

    def hides_a_pulse(self, start: float, end: float, window: tuple[float, float], tolerance: float) -> bool:
        """Whether the data go well beyond the values that a step would see."""
        if self._idle or window[0] == window[1]:
            return False
        (times, samples), heights = self._samples, self._heights
        seen = np.linspace(max(start, window[0]), min(end, window[1]), 3)
        between, hidden = slice(*np.searchsorted(times, seen[::2])), False
        with self._comm.together(), np.errstate(all="ignore"):
            for signal, values, height in zip(self._signals, samples, heights, strict=True):
                own, slack = signal(seen), 1e-3 * tolerance * height + 1e-9 * np.abs(values).max()
                low, high = own.min(axis=1, keepdims=True) - slack, own.max(axis=1, keepdims=True) + slack
                beyond = np.abs(values[:, between] - (low + high) / 2) > high - low
                hidden |= bool(beyond.any() or len(peaks(signal, seen[:1], seen[2:], low, high)))
        return self._comm.any(hidden)


def _may_leave(signal: Signal, rest: Array, distance: float, start: Array, end: Array, factor: float = 1.0) -> Array:
    """(intervals,): whether the signal may be further from its rest (points, 1) than the distance times the factor."""
    least, most = signal.bounds(start, end)
    return ~(np.maximum(most - rest, rest - least) <= factor * distance).all(axis=0)
