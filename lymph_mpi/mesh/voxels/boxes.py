"""Cover the voxels that share a key, or the faces between them, with few boxes."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.voxels.lattice import along, neighbours


class Boxes(NamedTuple):
    keys: Array  # (boxes,)
    low: Array  # (axes, boxes): the indices of the first entry
    high: Array  # and those beyond the last

    def take(self, chosen: Array) -> "Boxes":
        return Boxes(self.keys[chosen], self.low[:, chosen], self.high[:, chosen])


def joined(parts: Sequence[Boxes]) -> Boxes:
    return Boxes(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))


def _runs(keys: Array, axis: int) -> Boxes:
    differ = np.not_equal(*neighbours(keys, axis))
    is_first = keys >= 0
    is_last = is_first.copy()
    is_first[along(axis, slice(1, None))] &= differ
    is_last[along(axis, slice(None, -1))] &= differ
    # With the axis last, the ends of the runs come in the order of their starts.
    back = np.argsort([*np.delete(np.arange(keys.ndim), axis), axis])
    low, last = (np.array(np.nonzero(np.moveaxis(end, axis, -1)), dtype=np.int32)[back] for end in (is_first, is_last))
    return Boxes(keys[tuple(low)], low, last + 1)


def _stacked(boxes: Boxes, axis: int, shape: tuple[int, ...]) -> Boxes:
    """Join boxes of one key and one cross-section that follow each other along the axis."""
    ends = boxes.high.copy()
    ends[axis] = 0
    section = np.ravel_multi_index(tuple(ends), [count + 1 for count in shape])
    order = [*np.delete(np.arange(len(shape)), axis), axis]
    place = np.ravel_multi_index(tuple(boxes.low[order]), [shape[k] + 1 for k in order])
    by_place = np.argsort(place)
    boxes = boxes.take(by_place)
    is_first = np.ones(len(place), dtype=bool)
    is_first[1:] = np.diff(place[by_place]) != (boxes.high[axis] - boxes.low[axis])[:-1]
    is_first[1:] |= (np.diff(section[by_place]) != 0) | (np.diff(boxes.keys) != 0)
    return Boxes(boxes.keys[is_first], boxes.low[:, is_first], boxes.high[:, np.roll(is_first, -1)])


def _coverings(keys: Array, axes: Sequence[int]) -> Iterator[Boxes]:
    for first in axes:
        runs = _runs(keys, first)
        for order in itertools.permutations(axis for axis in axes if axis != first):
            boxes = runs
            for axis in order:
                boxes = _stacked(boxes, axis, keys.shape)
            yield boxes


def covering(keys: Array, axes: Sequence[int]) -> Boxes:
    """Of the entries that are not negative. Boxes grow along these axes, in the order that suits each key best."""
    tried = list(_coverings(keys, axes))
    distinct = np.unique(tried[0].keys)
    places = [np.searchsorted(distinct, boxes.keys) for boxes in tried]
    best = np.argmin([np.bincount(own, minlength=len(distinct)) for own in places], axis=0)
    return joined([boxes.take(best[own] == k) for k, (boxes, own) in enumerate(zip(tried, places, strict=True))])
