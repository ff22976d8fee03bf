"""Kernels that take polynomials to the points of their cells, and integrate values at the points against the basis.

They need no table of the basis. A cell's triangular transform turns its coefficients into those of Legendre products,
and the products come from their recurrence at each point.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.compiled.calls import Call, reach
from lymph_mpi.compiled.code import Code, Memory, Type, Value, Variable
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.legendre import exponents, mode_count


class Cells(NamedTuple):
    """Cells of one degree. Each column is (cells,)."""

    first_point: Array
    point_count: Array
    first_mode: Array  # among the modes of all cells; each mode has a coefficient for each field
    rule_start: Array  # the first point of the cell whose rule and transform it uses, which may be itself
    transform_start: Array  # of an upper triangle (Legendre products, modes) that is stored by rows
    transform_stride: Array
    size: Array  # the root of its measure over that of the other cell


class _Shape(NamedTuple):
    dimension: int
    degree: int


class _Cell(NamedTuple):
    """In a kernel."""

    points: tuple[Value, Value]  # in the rule
    coefficients: Memory  # of one field, `fields` apart
    fields: Value
    values: Memory  # of that field, at the points of the rule
    transform: Memory
    stride: Value
    size: Value


@contextmanager
def _each_field_of_each_cell(code: Code, to_points: bool) -> Iterator[_Cell]:
    """An item has the whole numbers of `Cells`, and the count of fields. So one kernel serves species and states."""
    indices = code.array("indices", "i64")
    transforms = code.array("transforms")
    sizes = code.array("sizes")
    coefficients = code.array("coefficients", written=not to_points)
    values = code.array("values", written=to_points, rows=1)
    distance = code.row_distance("values")
    with code.loop(code.first, code.stop) as cell:
        first, count, mode, rule, start, stride, fields = (indices[cell * 7 + k] for k in range(7))
        with code.loop(0, fields) as field:
            own = coefficients + (mode * fields + field)
            row = values + (field * distance + first - rule)
            yield _Cell((rule, rule + count), own, fields, row, transforms + start, stride, sizes[cell])


def _triangle(code: Code, cell: _Cell, count: int) -> Iterator[tuple[Value, int, list[Value]]]:
    """Within loops: the number of each row of the transform, how many of its vectors are zero, and the others."""
    for skipped, start in enumerate(range(0, count, code.width)):
        with code.loop(start, min(start + code.width, count)) as product:
            yield product, skipped, _row(code, cell.transform + (product * cell.stride + start), count - start)


def _legendre(x: Value, degree: int) -> list[Value]:
    """L_1 to L_degree."""
    values = [x.like(1), x]
    for n in range(1, degree):
        values.append(x * ((2 * n + 1) / (n + 1)) * values[n] - values[n - 1] * (n / (n + 1)))
    return values[1:]


def _branches(modes: list[int], powers: Array) -> dict[int, list[int]]:
    """The modes by their power (all modes,) along one axis."""
    found: dict[int, list[int]] = {}
    for mode in modes:
        found.setdefault(int(powers[mode]), []).append(mode)
    return found


def _row(code: Code, memory: Memory, length: int) -> list[Value]:
    """As vectors, of which the last is filled with zeros."""
    width = code.width
    return [
        memory.load(start, width, code.leading_lanes(length - start, width) if start + width > length else None)
        for start in range(0, length, width)
    ]


def _evaluate(code: Code, shape: _Shape) -> None:
    width = code.width
    powers = exponents(shape.degree, shape.dimension)
    count = powers.shape[1]
    frame = code.rows("frame", shape.dimension)
    packed = code.scratch(count + width)
    series = code.scratch(count)

    def total(modes: list[int], factors: list[list[Value]], axis: int) -> Value:
        """Horner's scheme, an axis at a time."""
        if axis == shape.dimension:
            return series[modes[0]].spread(width)
        branches = _branches(modes, powers[axis])
        value = total(branches.pop(0), factors, axis + 1)
        for power, rest in branches.items():
            value = value + factors[axis][power - 1] * total(rest, factors, axis + 1)
        return value

    with _each_field_of_each_cell(code, to_points=True) as cell:
        shrinking = 1 / cell.size
        with code.loop(0, count) as mode:
            packed[mode] = cell.coefficients[mode * cell.fields] * shrinking
        coefficients = _row(code, packed, count)
        for product, skipped, row in _triangle(code, cell, count):
            terms = [a * b for a, b in zip(row, coefficients[skipped:], strict=True)]
            series[product] = code.totals([sum(terms[1:], terms[0])]).lanes()[0]
        with code.loop(*cell.points, width) as point:
            present = code.leading_lanes(cell.points[1] - point, width)
            factors = [_legendre(axis.load(point, width, present), shape.degree) for axis in frame]
            cell.values.store(point, total(list(range(count)), factors, 0), present)


def _integrate(code: Code, shape: _Shape) -> None:
    width = code.width
    powers = exponents(shape.degree, shape.dimension)
    count = powers.shape[1]
    frame = code.rows("frame", shape.dimension)
    weights = code.array("weights")
    moments = code.scratch(count + width)
    packed = code.scratch(count + width)
    zero = code.constant(Type("double", width), 0)

    def spread(value: Value, modes: list[int], factors: list[list[Value]], axis: int) -> None:
        """Add the value times each product to its sum."""
        if axis == shape.dimension:
            sums[modes[0]].add(value)
            return
        for power, rest in _branches(modes, powers[axis]).items():
            spread(value * factors[axis][power - 1] if power else value, rest, factors, axis + 1)

    with _each_field_of_each_cell(code, to_points=False) as cell:
        sums = [Variable(zero) for _ in range(count)]
        with code.loop(*cell.points, width) as point:
            present = code.leading_lanes(cell.points[1] - point, width)
            factors = [_legendre(axis.load(point, width, present), shape.degree) for axis in frame]
            weighted = cell.values.load(point, width, present) * weights.load(point, width, present)
            spread(weighted, list(range(count)), factors, 0)
        vectors = [each.get() for each in sums] + [zero] * width
        for start in range(0, count, width):
            moments.store(start, code.totals(vectors[start : start + width]))
        integrals = [Variable(zero) for _ in range(0, count, width)]
        for product, skipped, row in _triangle(code, cell, count):
            moment = moments[product].spread(width)
            for integral, part in zip(integrals[skipped:], row, strict=True):
                integral.add(part * moment)
        for k, integral in enumerate(integrals):
            packed.store(k * width, integral.get())
        with code.loop(0, count) as mode:
            cell.coefficients[mode * cell.fields] = packed[mode] * cell.size


def polynomial_call(
    machine: Machine, to_points: bool, degree: int, fields: int, cells: Cells, rule: Array, transforms: Array
) -> Call:
    """Between `coefficients` and `values` (fields, points). `rule` has the points in their frames, then the weights."""
    shape = _Shape(len(rule) - 1, degree)
    modes = mode_count(degree, shape.dimension)
    lengths = dict.fromkeys(("frame", "weights"), reach(cells.rule_start, cells.point_count))
    lengths["values"] = reach(cells.first_point, cells.point_count)
    lengths["coefficients"] = reach(cells.first_mode, modes) * fields
    lengths["transforms"] = reach(cells.transform_start, cells.transform_stride * (modes - 1) + modes)
    kernel = machine.kernel(_evaluate if to_points else _integrate, shape).with_rows("values", fields)
    count = len(cells.first_point)
    call = Call(kernel, count, lengths | {"sizes": count}, np.stack([*cells[:-1], np.full(count, fields)], axis=1))
    call.bind(
        {"frame": rule[:-1], "transforms": transforms, "sizes": cells.size}
        | ({} if to_points else {"weights": rule[-1]})
    )
    return call
