"""The kernel for blocks that act alike on several components. All that goes to one place is summed in registers."""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, chunks, offsets_of, ranges
from lymph_mpi.compiled.blocks import Panel, element_of
from lymph_mpi.compiled.calls import Call, reach
from lymph_mpi.compiled.code import Code
from lymph_mpi.compiled.machine import Machine


def tallest_panel(machine: Machine, components: int) -> int:
    """The height up to which the sums of all components stay in registers."""
    return machine.width * max(1, (24 if machine.width >= 8 else 12) // (components + 1))


def _gather(code: Code, stored: str, target: str, height: int, components: int, strides: tuple[int, int]) -> None:
    """An item is a range of terms, and where each component goes. A term is a block, its width, and where it reads."""
    indices, terms = code.array("indices", "i64"), code.array("terms", "i64")
    entries, x, y = code.array("entries", stored), code.array("x"), code.array("y", target, written=True)
    panel = Panel(code, "double", -(-height // code.width), height)
    with code.loop(code.first, code.stop) as item:
        own = indices + item * (2 + components)
        sums = [panel.sums() for _ in range(components)]
        with code.loop(own[0], own[1]) as number:
            term = terms + number * (2 + components)
            transpose, sources = entries + term[0], [x + term[2 + k] for k in range(components)]
            with code.loop(0, term[1]) as column:
                panel.accumulate(sums, transpose + column * height, [each[column * strides[1]] for each in sources])
        rows = [y + own[2 + k] for k in range(components)]
        if strides[0] == 1 and target == "double":
            for row, totals in zip(rows, sums, strict=True):
                panel.add(row, totals)
        else:
            copies = [code.scratch(panel.vectors * panel.lanes) for _ in rows]
            for copy, totals in zip(copies, sums, strict=True):
                for k, total in enumerate(totals):
                    copy.store(k * panel.lanes, total.get())
            with code.loop(0, height) as entry:
                place = entry * strides[0]
                for row, copy in zip(rows, copies, strict=True):
                    row[place] = row[place] + (
                        copy[entry].cast("fptrunc", target) if target == "float" else copy[entry]
                    )


def _in_order_of_use(entries: Array, starts: Array, sizes: Array) -> tuple[Array, Array]:
    """The processor then fetches them ahead. Also their new starts."""
    _, first, block = np.unique(starts, return_index=True, return_inverse=True)
    order = np.argsort(first)
    used = first[order]
    moved = np.empty_like(order)
    moved[order] = offsets_of(sizes[used])[:-1]
    pieces = [entries[ranges(starts[each], sizes[each])] for each in chunks(used, 10_000)]
    return np.concatenate(pieces), moved[block]


def gathering_call(
    machine: Machine,
    entries: Array,
    height: int,
    strides: tuple[int, int],
    target: np.dtype[Any],
    starts: Array,
    widths: Array,
    rows: Array,
    columns: Array,
) -> Call:
    """It takes `x` and adds to `y`. Each term has a block by columns, and `rows` and `columns` (terms, components)."""
    order = np.lexsort(rows.T[::-1])
    rows, widths, columns = rows[order], widths[order], columns[order]
    entries, starts = _in_order_of_use(entries, starts[order], widths * height)
    bounds = np.flatnonzero(np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1), [True]]))
    terms = np.column_stack([starts, widths, columns]).ravel()
    lengths = {
        "entries": reach(starts, widths * height),
        "terms": len(terms),
        "x": reach(columns, (widths[:, None] - 1) * strides[1] + 1),
        "y": reach(rows, (height - 1) * strides[0] + 1),
    }
    kernel = machine.kernel(_gather, element_of(entries), element_of(target), height, rows.shape[1], strides)
    call = Call(kernel, len(bounds) - 1, lengths, np.column_stack([bounds[:-1], bounds[1:], rows[bounds[:-1]]]))
    call.bind({"entries": entries, "terms": terms})
    return call
