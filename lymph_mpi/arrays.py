"""Array operations that replace loops over cells and points."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]


def offsets_of(counts: Array) -> Array:
    """Where each row starts, and the total: (rows,) -> (rows + 1,)."""
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def ranges(starts: Array, counts: Array) -> Array:
    """The ranges [start, start + count), joined."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def groups(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct integer key, ascending, with the ascending positions that hold it."""
    if len(keys) == 0:
        return
    if keys.min() == keys.max():
        yield int(keys[0]), np.arange(len(keys))
        return
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    bounds = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(keys)]
    for start, stop in zip(bounds[:-1], bounds[1:], strict=True):
        yield int(ordered[start]), order[start:stop]


def chunks(items: Array, size: int) -> Iterator[Array]:
    """Consecutive, nearly equal pieces of at most `size` items."""
    count = -(-len(items) // max(size, 1))
    for k in range(count):
        yield items[k * len(items) // count : (k + 1) * len(items) // count]


def folded(pick: np.ufunc, values: Array, axis: int) -> Array:
    """As `pick.reduce`, which takes several times as long along a short inner axis."""
    return pick.reduce(np.ascontiguousarray(np.moveaxis(values, axis, 0)))


def solved(matrices: Array, right: Array) -> Array:
    """Many small systems (..., n, n) for (..., n, k). A singular one gives NaN, and leaves the others alone."""
    if matrices.shape[-1] == 1:
        return right / matrices
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        regular = np.abs(np.linalg.det(matrices))[..., None, None] > 0
        return np.where(
            regular, np.linalg.solve(np.where(regular, matrices, np.eye(matrices.shape[-1])), right), np.nan
        )
