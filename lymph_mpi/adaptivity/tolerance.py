"""The tolerance rule: raise where the gain per unknown is largest, and lower where the top modes are cheapest."""

import numpy as np

from lymph_mpi.adaptivity.estimates import Errors, Estimates
from lymph_mpi.adaptivity.rules import Rule, ratios
from lymph_mpi.arrays import Array
from lymph_mpi.doubts import Kind
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.space.modes import highest_modes, quotient
from lymph_mpi.stepping.state import Stage

# Shares of the squared tolerance.
_AIM, _AIM_IN_TIME = 0.8, 0.6  # in time, the error needs room to grow until the next cycle
_LEFT_OVER = 0.3  # for the lower degrees, where the cells at max_degree take more than the rest


class ToleranceRule(Rule):
    """The estimate leaves out local fields and amplification. Each cell keeps those within its own share."""

    is_strict = True

    @property
    def tolerance(self) -> float:
        assert self.settings.tolerance is not None
        return self.settings.tolerance

    def allowance(self, errors: Errors) -> Array:
        return quotient(self.tolerance / self.root_of_cells, errors.scales())

    def _squares(self, errors: Errors, tau: Array) -> Array:
        return (errors.combine(tau) / self.tolerance) ** 2

    def _hidden(self, errors: Errors, tau: Array) -> Array:
        """What the estimate does not show, over the cell's share."""
        local = np.arange(tau.shape[1]) >= errors.diffusing
        return ratios(tau * (errors.weights - 1 + local), self.allowance(errors))

    def _raised(self, errors: Errors) -> Array:
        squares, degrees, below = self._squares(errors, errors.tau), self.degrees, self.below_top
        total, raised = self.comm.sum(float(squares.sum())), np.zeros_like(below)
        if total > 1:
            modes = highest_modes(self.state.solution, self.settings.max_degree)[:2]
            top, second = errors.combine(
                np.pad(np.sqrt(modes), [(0, 0), (0, 0), (0, len(errors.units) - errors.diffusing)])
            )
            decay = np.clip(np.where(second > 0, quotient(top, second) ** 2, top > 0), 0.05, 0.5)
            gain = squares * (1 - decay) * below
            possible = self.comm.sum(float(gain.sum()))
            if possible > min(0.01 * total, 0.1):
                wanted = min(total - (_AIM_IN_TIME if self.transient else _AIM), 0.9 * possible)
                raised = _leading(self.comm, gain / self._modes_gained(degrees), gain, wanted, reach=True) & (gain > 0)
        return raised

    def _modes_gained(self, degrees: Array) -> Array:
        modes = self.discretisation.space.basis.modes
        return modes(degrees + 1) - modes(degrees)

    def moves(self, errors: Errors, forecasts: Array, may_lower: Array) -> Array:
        settings, degrees, squares = self.settings, self.degrees, self._squares(errors, errors.tau)
        raised = self._raised(errors) | (self.below_top & (self._hidden(errors, errors.tau) > 1))
        # A steady solve has no later cycle to mend a loss.
        may_lower = may_lower & (self.transient or self.progress.cycles + 3 < settings.iterations)
        candidates = may_lower & (degrees > 1) & ~raised & (self._hidden(errors, forecasts[0]) < 1)
        total, cost = self.comm.sum(float(squares.sum())), self._squares(errors, forecasts[0]) - squares
        room = 0.01 if total > 1 else 0.5 * ((_AIM_IN_TIME if self.transient else _AIM) - total)
        score = self._modes_gained(degrees - 1) / np.maximum(cost, 1e-100)
        moves = raised.astype(np.int64) - (candidates & _leading(self.comm, score, cost * candidates, room, False))
        if not (self.transient and settings.slack):
            return moves
        urgent = self.comm.any(total > 1 and raised.any()) or self._hidden_total(errors) > 0.5
        return moves * (self.saves_enough(moves) or urgent)

    def _hidden_total(self, errors: Errors) -> float:
        """Of the cells that could be raised, over the tolerance."""
        hidden = self._hidden(errors, errors.tau)[self.below_top]
        return float(np.sqrt(self.comm.sum(float(hidden @ hidden)))) / self.root_of_cells

    def is_alarming(self, errors: Errors) -> bool:
        squares, below = self._squares(errors, errors.tau), self.below_top
        hidden = self._hidden(errors, errors.tau)[below]
        low, high, hidden = self.comm.sum(np.array([squares[below].sum(), squares[~below].sum(), hidden @ hidden]))
        record = max(
            1,
            (1.05 * self.progress.largest_estimate / self.tolerance) ** 2
            * (self.progress.largest_estimate > self.tolerance),
        )
        return bool(low + high > record or low > max(1 - high, _LEFT_OVER) or hidden > self.root_of_cells**2)

    def raises(self, errors: Errors) -> Array:
        raised = self._raised(errors)
        if self.comm.any(raised.any()) or self._hidden_total(errors) > 0.5:
            raised |= self.below_top & (self._hidden(errors, errors.tau) > 0.5)
        return raised.astype(np.int64)

    def accept(self, estimates: Estimates, stage: Stage, errors: Errors | None) -> None:
        if errors:
            indicators = estimates.cells["indicator"]
            self.progress.largest_estimate = max(self.progress.largest_estimate, self.comm.norm(indicators))
            self.discretisation.doubts.warn(Kind.TOLERANCE, "estimate", self.miss(indicators))

    def conclusion(self, indicators: Array, is_final: bool) -> dict[str, float]:
        found = super().conclusion(indicators, is_final)
        if is_final:
            self.discretisation.doubts.warn(Kind.TOLERANCE, "estimate", self.miss(indicators))
        return found | {"largest_estimate": max(self.progress.largest_estimate, found["estimate"])}

    def miss(self, indicators: Array) -> str | None:
        """The cause and the remedy, if the estimate is above the tolerance."""
        estimate, top = self.comm.norm(indicators), self.settings.max_degree
        if estimate <= self.tolerance:
            return None
        when = f" at t = {self.state.time:g}" if self.transient else ""
        if self.comm.norm(indicators[~self.below_top]) > 0.8 * self.tolerance:
            advice = f"max_degree = {top} cannot reach it on this mesh. Raise that, or refine the mesh."
        else:
            advice = "the cycles ended too soon. Give a larger adapt.iterations" + (
                ", or a smaller adapt.every." if self.transient else "."
            )
        advice += " The summary's largest_estimate is the worst of the run." * self.transient
        return f"The estimate {estimate:.3g} misses adapt.tolerance = {self.tolerance:g}{when}: {advice}"


def _leading(comm: Communicator, score: Array, amount: Array, target: float, reach: bool) -> Array:
    """The cells of highest score, a pure number, whose amounts just `reach` the target, or else just stay below it.

    A histogram of the scores does the sorting, so nothing is gathered.
    """
    bins = np.clip(4000 - 8 * np.log2(np.maximum(score, 1e-300)), 0, 7999).astype(np.int64)
    running = np.cumsum(comm.sum(np.bincount(bins, amount, 8000).astype(float)))
    return bins < np.searchsorted(running, target) + reach
