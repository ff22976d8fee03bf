"""The connected pieces of labelled voxels, and the specks among them."""

from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.polygon.segments import lowest_connected
from lymph_mpi.mesh.raw import counted
from lymph_mpi.mesh.voxels.lattice import along, neighbours

_SPECK = 1 / 8  # of a cell's voxels: the share that one of half its width has
_MUCH = 0.05  # of a region: if it loses more to specks, they were no noise


class Pieces(NamedTuple):
    of_voxel: Array  # -1 outside
    labels: Array  # (pieces,)
    sizes: Array  # (pieces,) in voxels


def connected_pieces(labels: Array, block: tuple[int, ...] | None = None) -> Pieces:
    """Voxels of one label belong together through their faces, but not across the sides of blocks of this shape."""
    block = block or labels.shape
    last = labels.ndim - 1
    inside = labels > 0
    # Runs along the last axis are far fewer than voxels, and two of them touch where one of them starts.
    starts = np.ones(labels.shape, dtype=bool)
    starts[..., 1:] = np.not_equal(*neighbours(labels, last))
    starts[..., :: block[last]] = True
    starts &= inside
    runs = np.cumsum(starts, dtype=np.int32).reshape(labels.shape) - 1
    firsts, seconds = [], []
    for axis in range(last):
        linked = np.equal(*neighbours(labels, axis)) & np.logical_or(*neighbours(starts, axis))
        linked[along(axis, slice(block[axis] - 1, None, block[axis]))] = False
        first, second = neighbours(runs, axis)
        firsts.append(first[linked])
        seconds.append(second[linked])
    lowest = lowest_connected(int(starts.sum()), np.concatenate(firsts), np.concatenate(seconds))
    leading, of_run = np.unique(lowest, return_inverse=True)
    of_voxel = np.where(inside, of_run.astype(np.int32)[runs], np.int32(-1))
    return Pieces(of_voxel, labels[starts][leading], np.bincount(of_voxel[inside]))


def contacts(pieces: Pieces, areas: Array) -> tuple[Array, Array, Array]:
    """The pairs of pieces that touch, in both orders, and over what area. `areas` has a face's for each axis."""
    count = len(pieces.sizes)
    keys, weights = [], []
    for axis, area in enumerate(areas):
        first, second = neighbours(pieces.of_voxel, axis)
        touch = (first != second) & (first >= 0) & (second >= 0)
        own, faces = np.unique(first[touch].astype(np.int64) * count + second[touch], return_counts=True)
        keys += [own, own % count * count + own // count]
        weights += [faces * area] * 2
    pairs, pair = np.unique(np.concatenate(keys), return_inverse=True)
    return pairs // count, pairs % count, np.bincount(pair, np.concatenate(weights))


def without_specks(labels: Array, cells: int, word: str) -> tuple[Array, list[str], list[str]]:
    """The labels without pieces far smaller than one of so many cells, the repairs, and any warnings.

    A speck takes the label that surrounds it most, or goes if it is loose. A label always keeps its largest piece.
    """
    pieces = connected_pieces(labels)
    total = int(pieces.sizes.sum())
    least = _SPECK * total / cells
    by_size = np.argsort(-pieces.sizes, kind="stable")
    is_settled = pieces.sizes >= least
    is_settled[by_size[np.unique(pieces.labels[by_size], return_index=True)[1]]] = True
    if is_settled.all():
        return labels, [], []

    here, there, faces = contacts(pieces, np.ones(labels.ndim))
    cluster = lowest_connected(len(pieces.sizes), here, there)
    is_adrift = np.bincount(cluster, is_settled)[cluster] == 0
    is_loose = is_adrift & (np.bincount(cluster, pieces.sizes)[cluster] < least)
    # A large cluster of nothing but specks grows from the largest.
    seeds = by_size[np.unique(cluster[by_size], return_index=True)[1]]
    is_settled[seeds[is_adrift[seeds] & ~is_loose[seeds]]] = True
    new = np.where(is_loose, 0, pieces.labels)
    while (reached := ~is_settled[here] & is_settled[there]).any():
        keys, key = np.unique(here[reached] << 32 | new[there[reached]], return_inverse=True)
        keys = keys[np.argsort(-np.bincount(key, faces[reached]), kind="stable")]
        specks, best = np.unique(keys >> 32, return_index=True)
        new[specks] = keys[best] & 0xFFFFFFFF
        is_settled[specks] = True

    repairs = []
    is_changed = new != pieces.labels
    for verb, chosen, thing in (("absorbed", is_changed & ~is_loose, "island"), ("dropped", is_loose, "loose speck")):
        if voxels := int(pieces.sizes[chosen].sum()):
            amount = f"{counted(voxels, word)}, {100 * voxels / total:.2g}% of all"
            repairs.append(f"{verb} {counted(int(chosen.sum()), thing)} ({amount})")
    regions, region = np.unique(pieces.labels, return_inverse=True)
    lost = np.bincount(region, pieces.sizes * is_changed) / np.bincount(region, pieces.sizes)
    warnings = []
    if lost.max() > _MUCH:
        warnings.append(
            f"Region {regions[lost.argmax()]} of the image lost {lost.max():.0%} of its {word}s, which lay in pieces "
            f"of fewer than {np.ceil(least):.0f}. If they are no noise, ask for more cells with mesh.agglomerate."
        )
    return np.append(new, 0).astype(labels.dtype)[pieces.of_voxel], repairs, warnings
