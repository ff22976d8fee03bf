"""The threshold rule: as published, and in the form that stays as accurate as uniform degrees in time."""

import numpy as np

from lymph_mpi.adaptivity.clustering import lower_centre
from lymph_mpi.adaptivity.estimates import Errors, Estimates
from lymph_mpi.adaptivity.rules import Rule, ratios
from lymph_mpi.arrays import Array
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import InputError
from lymph_mpi.space.modes import quotient
from lymph_mpi.stepping.state import Stage

_DECAY = 0.2  # of an indicator with each further degree
_THRESHOLD = 0.27  # over the root mean square of the indicators at uniform max_degree
_TYPICAL = 0.4  # the most that k-means is found to give for that
_REMEMBERED = 0.5  # of the mean estimate so far
_OFTEN = 30  # steps between changes of degree, below which a front counts as fast
_NOISE = 1e-7  # of a field's scale: smaller indicators may come from the solvers' tolerances
_ALARM = 0.7  # of the estimate at uniform max_degree: what the lower degrees may add before a step is repeated
_GROSS = 10.0  # likewise, before the published rule draws a warning


class PublishedRule(Rule):
    """Each cycle moves a degree by one, towards the degree for its indicator over a fixed threshold."""

    guards = False

    def wanted(self, ratio: Array) -> Array:
        rule, top = self.settings.degree_rule, self.settings.max_degree
        if rule is None:
            return np.clip(np.floor(1 + 2 * top / np.pi * np.arctan(ratio)), 1, top).astype(np.int64)
        with self.comm.together():
            wanted = np.broadcast_to(np.floor(np.asarray(rule(ratio), dtype=float) + 0.5), ratio.shape)
            if np.isnan(wanted).any():
                wrong = ratio[np.isnan(wanted)][0]
                raise InputError(f"adapt.degree_rule is not a number for ratio = {wrong:g}. Correct it.")
        return np.clip(wanted, 1, top).astype(np.int64)

    @property
    def needs_all_indicators(self) -> bool:
        return not any(self.progress.thresholds)

    def allowance(self, errors: Errors) -> Array:
        thresholds = self.progress.thresholds
        return np.append(thresholds, np.zeros(len(errors.units) - len(thresholds)))

    def moves(self, errors: Errors, forecasts: Array, may_lower: Array) -> Array:
        known = self.progress.thresholds or [0.0] * errors.diffusing
        self.progress.thresholds = [found or lower_centre(self.comm, errors.tau[:, k]) for k, found in enumerate(known)]
        if not any(self.progress.thresholds):
            return np.zeros_like(self.degrees)
        moves = np.sign(self.wanted(ratios(errors.tau, self.allowance(errors))) - self.degrees)
        return np.where(may_lower, moves, np.maximum(moves, 0))

    def uniform_estimates(self, errors: Errors) -> Array:
        """(columns,): about what uniform max_degree would have. Local fields get the strictest relative one."""
        count, decay = errors.diffusing, _DECAY ** (self.settings.max_degree - self.degrees[:, None])
        floor = _NOISE / _TYPICAL * self.root_of_cells
        tau = errors.tau[:, :count] * decay
        squares, sums = self.comm.sum(np.array([(tau**2).sum(axis=0), tau.sum(axis=0)]))
        # The mean keeps a few singular cells, as at a point source, from excusing errors everywhere else.
        own = np.maximum(np.minimum(np.sqrt(squares), 2 * sums / self.root_of_cells), floor * errors.units[:count])
        present = errors.units[:count] > 0
        relative = min(own[present] / errors.units[:count][present], default=floor)
        return np.append(own, relative * errors.units[count:])

    def is_alarming(self, errors: Errors) -> bool:
        """Whether cells that the rule itself wants higher hold most of the error."""
        allowance, tau = self.allowance(errors), errors.tau * errors.weights
        limit = _GROSS * np.maximum(self.uniform_estimates(errors), self.root_of_cells * allowance * _TYPICAL)
        if ratios(self.norms(tau[self.below_top]), limit * (allowance > 0)) <= 1:
            return False
        short = self.wanted(ratios(tau, allowance)) > self.degrees
        return bool(ratios(self.norms(tau[short]), limit * (allowance > 0)) > 1)

    def raises(self, errors: Errors) -> Array:
        return np.zeros_like(self.degrees)

    def accept(self, estimates: Estimates, stage: Stage, errors: Errors | None) -> None:
        """Warn if the degrees lag. Amplification counts as far as it can have happened by now."""
        doubts, elapsed = self.discretisation.doubts, self.state.time - self.discretisation.problem.span[0]
        if self.guards or doubts.has(Kind.INACCURATE, "degrees") or not len(estimates.units):
            return
        errors, grown = estimates.predicted(stage), np.exp(np.minimum(estimates.cells["growth"] * elapsed, 50))
        if self.is_alarming(errors._replace(weights=np.minimum(errors.weights, grown))):
            message = (
                f"At t = {self.state.time:g} the degrees fall far behind the solution, as they can under the "
                "published rule. Set adapt.slack = 0.1, which checks every step."
            )
            doubts.warn(Kind.INACCURATE, "degrees", message)


class FollowingRule(PublishedRule):
    """The threshold follows the error of uniform max_degree, and a cell goes at once as far as it will stay."""

    guards = cuts_from_top = True
    needs_all_indicators = False

    def with_margin(self, moves: Array, estimates: Estimates) -> Array:
        """While changes come often, a front is fast. Then the neighbours of raised cells rise too."""
        if self.progress.calm_steps > _OFTEN or self.settings.degree_rule:
            return moves
        return np.maximum(moves, estimates.around((self.degrees + moves) * (moves > 0)) - self.degrees)

    def uniform_estimates(self, errors: Errors) -> Array:
        """Local fields keep the errors of a front that has left, so from then on there is little to gain."""
        now, before = super().uniform_estimates(errors), self.progress.coarseness
        return np.maximum(now, _REMEMBERED * errors.units * before) if before else now

    def _remember(self, errors: Errors) -> None:
        progress = self.progress
        if len(errors.units) > errors.diffusing and not progress.cycles:
            now, progress.groups = quotient(super().uniform_estimates(errors), errors.units), progress.groups + 1
            # The first group comes after one step, when rough initial data say little about the run.
            before = np.array(progress.coarseness or 0 * now)
            progress.coarseness = (before + (progress.groups > 1) * (now - before) / progress.groups).tolist()

    def allowance(self, errors: Errors) -> Array:
        return _THRESHOLD * self.uniform_estimates(errors) / self.root_of_cells

    def moves(self, errors: Errors, forecasts: Array, may_lower: Array) -> Array:
        self._remember(errors)
        allowance, degrees = self.allowance(errors), self.degrees
        wanted = self.wanted(ratios(errors.tau * errors.weights, allowance))
        moves, falling = np.maximum(wanted - degrees, 0), may_lower & (wanted < degrees)
        # Shed each degree that the cell would not at once ask to have back.
        for shed, forecast in enumerate(forecasts[:-1]):
            falling &= self.wanted(ratios(forecast * errors.weights, allowance)) < degrees - shed
            moves -= falling
        urgent = self._loss(errors, moves > 0) ** 2 > (1 + self.settings.slack / 3) ** 2 - 1
        return moves * (self.saves_enough(moves) or urgent)

    def _loss(self, errors: Errors, factors: Array) -> float:
        """The error of the cells, each times its factor, over that of uniform max_degree."""
        lost, uniform = self.norms(errors.tau * errors.weights * factors[:, None]), self.uniform_estimates(errors)
        return np.inf if (lost[uniform == 0] > 0).any() else float(ratios(lost, uniform))

    def _lasting_loss(self, errors: Errors, cells: Array) -> float:
        """At equal indicators, a lower degree makes the larger error in the values, and one that decays more slowly."""
        return self._loss(errors, cells * self.settings.max_degree / self.degrees)

    def is_alarming(self, errors: Errors) -> bool:
        if self._lasting_loss(errors, self.below_top) <= _ALARM:
            return False
        return self.settings.degree_rule is None or self._lasting_loss(errors, self._raises(errors) > 0) > _ALARM

    def _raises(self, errors: Errors) -> Array:
        ratio = ratios(errors.tau * errors.weights, self.allowance(errors))
        least = self.below_top & (ratio > 1) & (self.settings.degree_rule is None)
        return np.maximum(self.wanted(ratio) - self.degrees, least)

    def raises(self, errors: Errors) -> Array:
        moves = self._raises(errors)
        # Well short of the alarm, or the next steps would set it off again.
        return moves * (self._lasting_loss(errors, moves > 0) > _ALARM / 2)
