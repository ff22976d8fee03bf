"""What a run aims at: a tolerance for the estimate of the dG error, or an accuracy of the fields' values."""

from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.refinement.choice import leading
from lymph_mpi.refinement.spectrum import Spectrum
from lymph_mpi.space.modes import MODE_ENERGY, quotient

_BULK = 0.7  # of the squared estimate, in the cells that are marked
_GAIN = 0.7  # of its squared indicator, which a marked cell is expected to lose
_AIM = 0.8  # of the squared tolerance
_AIM_IN_TIME = 0.4  # the error needs room to grow until the next change
_LEFT_OVER = 0.3  # of the squared indicators that no move can lower: the others need not get smaller than this

_PEAK = 3.0  # the largest error in a cell over its root mean square
NEARLY = 0.4  # of its allowance: when the mesh changes anyway, cells with more error than this are refined too
_RANGE_FLOOR = 1e-6  # of a field's size: its range counts as no less, well above round-off


class Verdict(NamedTuple):
    """Arrays have a row for each owned cell."""

    miss: float  # the error over what is allowed
    marked: Array  # the cells to refine
    urgency: Array  # each cell's error over its share
    strictness: Array  # (owned cells, columns): the reciprocal of the root mean square error that a cell may have


def strictness_of_estimate(spectrum: Spectrum, diffusivity: Array, tolerances: Array) -> Array:
    """(owned cells, columns), as is the `diffusivity`. Each cell has an equal share of the `tolerances` (columns,)."""
    mesh = spectrum.mesh
    own = slice(mesh.owned)
    energy = MODE_ENERGY[mesh.dimension] * (spectrum.degrees + 1) ** 3 * mesh.measure[own] / mesh.diameter[own] ** 2
    return quotient(np.sqrt(mesh.catalogue.cell_count * energy[:, None] * diffusivity), tolerances)


def judged_by_estimate(mesh: LocalMesh, shares: Array, strictness: Array, improvable: Array, in_time: bool) -> Verdict:
    """Dörfler's marking. `shares` (owned cells,) are the indicators over the tolerance. Collective."""
    squares = shares**2
    free, stuck = mesh.comm.sum(np.array([squares[improvable].sum(), squares[~improvable].sum()]))
    aim = max((_AIM_IN_TIME if in_time else _AIM) - stuck, _LEFT_OVER * stuck)
    wanted = min((free - aim) / _GAIN, _BULK * free)
    marked = improvable & leading(mesh.comm, squares, squares * improvable, wanted, reach=True)
    marked &= free > max(aim, 1 - stuck)
    return Verdict(float(np.sqrt(free + stuck)), marked, np.sqrt(mesh.catalogue.cell_count) * shares, strictness)


def extremes(spectrum: Spectrum, counted: Array) -> Array:
    """(2, components): about the largest value of each, and of its negative, in the cells of a mask. Collective."""
    spread = spectrum.variation[:, spectrum.column]
    ends = np.stack([spectrum.means + spread, spread - spectrum.means])
    return spectrum.mesh.comm.max(ends[:, counted].max(axis=1, initial=-np.inf))


def ranges(spectrum: Spectrum, extremes: Array) -> Array:
    """(columns,). That of a vector is its widest component's."""
    widths = np.maximum(extremes.sum(axis=0), _RANGE_FLOOR * np.abs(extremes).max(axis=0))
    return np.maximum.reduceat(widths, np.flatnonzero(np.diff(spectrum.column, prepend=-1)))


def whole_ranges(spectrum: Spectrum) -> Array:
    """(columns,): the present ones, over all cells. Collective."""
    return ranges(spectrum, extremes(spectrum, np.ones(spectrum.mesh.owned, dtype=bool)))


def strictness_of_values(accuracy: float, ranges: Array, amplification: Array) -> Array:
    """(owned cells, columns), as is the `amplification`."""
    return quotient(_PEAK * amplification, accuracy * ranges)


def judged_by_values(mesh: LocalMesh, excess: Array, expected: Array, strictness: Array, improvable: Array) -> Verdict:
    """`excess` (owned cells,) is the error over its allowance, and `expected` what that will soon be. Collective."""
    worst, worst_improvable = mesh.comm.max(np.array([excess.max(initial=0), excess[improvable].max(initial=0)]))
    marked = improvable & (np.maximum(excess / NEARLY, expected) > 1) & (worst_improvable > 1)
    return Verdict(float(worst), marked, excess, strictness)


def judged_by_causes(mesh: LocalMesh, excess: Array, causes: Array, strictness: Array, improvable: Array) -> Verdict:
    """The same where errors show far from the cells that make them. `causes` (owned cells,) add up. Collective."""
    worst = mesh.comm.max(float(excess.max(initial=0)))
    free, stuck = mesh.comm.sum(np.array([causes[improvable].sum(), causes[~improvable].sum()]))
    shares = quotient(causes, free + stuck)
    marked = improvable & leading(mesh.comm, shares, causes * improvable, _BULK * free, reach=True)
    marked &= worst > 1 and free > _LEFT_OVER * stuck
    return Verdict(worst, marked, worst * np.sqrt(shares), strictness)
