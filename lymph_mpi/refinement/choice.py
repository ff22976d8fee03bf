"""The choice between a higher degree and a split, and of the cells that get either."""

from typing import NamedTuple

import numpy as np

from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.arrays import Array
from lymph_mpi.mesh.refinement import forest
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.refinement.spectrum import Spectrum

_SMOOTH = 0.35  # the decay of the modes below which a higher degree gains more than a split
_TELLING_DEGREE = 3  # below it, the modes do not tell how smooth a field is
_LONG = 0.3  # the squared length of a direction, beside the longest, above which it is cut too
_BINS_PER_OCTAVE = 8
_BINS = 8000


class Moves(NamedTuple):
    """For each owned cell: the change of its degree, how often it is bisected, and the metric of those cuts."""

    raises: Array
    cuts: Array
    metric: Array

    @property
    def any(self) -> Array:
        return (self.raises > 0) | (self.cuts > 0)

    def only(self, chosen: Array) -> "Moves":
        return Moves(self.raises * chosen, self.cuts * chosen, self.metric)


def leading(comm: Communicator, score: Array, amount: Array, target: float, reach: bool) -> Array:
    """The cells of highest score, a pure number, whose amounts just `reach` the target, or else just stay below it.

    A histogram of the scores does the sorting, so nothing is gathered. Collective.
    """
    octaves = np.log2(np.maximum(score, 1e-300))
    bins = np.clip(_BINS / 2 - _BINS_PER_OCTAVE * octaves, 0, _BINS - 1).astype(np.int64)
    running = np.cumsum(comm.sum(np.bincount(bins, amount, _BINS).astype(float)))
    return bins < np.searchsorted(running, target) + reach


def divisible(spectrum: Spectrum, settings: AdaptSettings) -> Array:
    """(owned cells,)."""
    return forest.can_split(spectrum.mesh) if settings.refine else np.zeros(spectrum.mesh.owned, dtype=bool)


def improvable(spectrum: Spectrum, settings: AdaptSettings) -> Array:
    """(owned cells,): which can take a higher degree or a split."""
    return (spectrum.degrees < settings.max_degree) | divisible(spectrum, settings)


def choose(spectrum: Spectrum, marked: Array, weights: Array, settings: AdaptSettings) -> Moves:
    """A marked cell is raised where its modes fall quickly, and is otherwise cut across the directions of its error.

    `weights` (owned cells, columns) make the columns comparable.
    """
    mesh = spectrum.mesh
    worst = (spectrum.errors() * weights).argmax(axis=1)
    decay = spectrum.decay()[np.arange(mesh.owned), worst]
    can_split = divisible(spectrum, settings)
    smooth = (decay < _SMOOTH) | (spectrum.degrees < _TELLING_DEGREE)
    raised = marked & (spectrum.degrees < settings.max_degree) & (smooth | ~can_split)
    split = np.flatnonzero(marked & can_split & ~raised)

    stretch = spectrum.stretch(split, weights[split])
    cuts = np.zeros(mesh.owned, dtype=np.int64)
    cuts[split] = (np.linalg.eigvalsh(stretch) > _LONG).sum(axis=1)
    frames = mesh.geometry.frame[split]
    metric = np.tile(np.eye(mesh.dimension), (mesh.owned, 1, 1))
    metric[split] = frames.transpose(0, 2, 1) @ stretch @ frames
    # Where the modes fall slowly the highest are wasted, and the parts can do with one degree less.
    lowered = (cuts > 0) & (spectrum.degrees > _TELLING_DEGREE)
    return Moves(raised.astype(np.int64) - lowered, cuts, metric)


def within_budget(spectrum: Spectrum, moves: Moves, urgency: Array, spare_modes: float) -> Moves:
    """The most urgent (owned cells,) of the moves, which together add no more than so many modes. Collective."""
    modes = spectrum.space.basis.modes
    added = modes(spectrum.degrees + moves.raises) * 2**moves.cuts - modes(spectrum.degrees)
    return moves.only(leading(spectrum.mesh.comm, urgency, added, spare_modes + 0.5, reach=False))
