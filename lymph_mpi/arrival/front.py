"""Follow one field through one level, at the nodes of the cells that are near it."""

from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.arrival.field import ArrivalField
from lymph_mpi.arrival.nodes import fitted, spread_nodes, values_at
from lymph_mpi.legendre import mode_count
from lymph_mpi.parallel.tables import Ragged, Table
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space

_WAITING, _CROSSING, _CROSSED, _SETTLED = range(4)  # a settled cell has its polynomial, or lacks the field
_HALVINGS = 7
_MOST_KEPT = 4_000_000  # values of the basis at the nodes
_LATELY = 1e-3  # of the run so far


class Level(NamedTuple):
    """`component` is None for the magnitude of a vector or a tensor. `sign` is 1 for rising and -1 for falling."""

    field: str
    component: int | None
    value: float
    sign: int

    def beyond(self, values: Array) -> Array:
        """(..., components) -> (...), positive past the level."""
        size = np.hypot.reduce(values, -1) if self.component is None else values[..., self.component]
        return self.sign * (size - self.value)


def crossing_times(before: Array, after: Array, earlier: float, time: float) -> Array:
    """Of values that `Level.beyond` gave at two times, by linear interpolation; NaN if they are not past the level."""
    with np.errstate(all="ignore"):
        share = np.where(before < 0, before / (before - after), 0)
        return np.where(after > 0, earlier + share * (time - earlier), np.nan)


def _tables(space: Space, cells: Array, nodes: Array, degrees: Array) -> Any:
    """Positions in `cells`, with their basis at the nodes (positions, nodes, modes)."""
    for degree, members in groups(degrees):
        for rows in chunks(members, 300_000 // (nodes.shape[1] * space.basis.modes(degree))):
            yield rows, space.basis.values(cells[rows], nodes[cells[rows]].transpose(2, 0, 1), degree)


def _at_nodes(table: Array, coefficients: Ragged, cells: Array, components: int) -> Array:
    """(cells, nodes, components). A lower degree than the table's is a prefix of it."""
    within = np.arange(table.shape[2] * components)
    present = within < coefficients.counts[cells, None]
    own = coefficients.values[coefficients.offsets[cells, None] + within * present] * present
    return table @ own.reshape(len(cells), -1, components)


class _NearTables:
    """Like `_tables`, but it keeps those of the last step's cells. A front takes many steps to cross one."""

    def __init__(self) -> None:
        self._nodes = self._cells = self._degrees = np.zeros(0, dtype=np.int64)
        self._table = np.zeros((0, 0, 0))

    def __call__(self, space: Space, cells: Array, nodes: Array, degrees: Array) -> Any:
        shape = len(cells), nodes.shape[1], space.basis.modes(int(degrees.max(initial=1)))
        if not 0 < np.prod(shape) < _MOST_KEPT:
            return _tables(space, cells, nodes, degrees)
        places, is_known = np.zeros_like(cells), np.zeros(len(cells), dtype=bool)
        if nodes is self._nodes:
            places = np.searchsorted(self._cells, cells).clip(max=len(self._cells) - 1)
            is_known = (self._cells[places] == cells) & (self._degrees[places] == degrees)
        if not is_known.all() or len(cells) < len(self._cells):
            table, new = np.zeros(shape), np.flatnonzero(~is_known)
            if is_known.any():
                table[is_known, :, : self._table.shape[2]] = self._table[places[is_known], :, : shape[2]]
            for rows, part in _tables(space, cells[new], nodes, degrees[new]):
                table[new[rows], :, : part.shape[2]] = part
            self._nodes, self._cells, self._degrees, self._table = nodes, cells, degrees, table
        return [(slice(None), self._table)]


class Front:
    """`cells` has a row for each owned cell, and travels with the cells. Nothing here communicates.

    Per node it has the `times` and, from the first of those on, the `peak`: the farthest that it got past the level.
    A node counts only once the front that this one comes `after` has passed it, so that one must advance first.
    """

    def __init__(
        self, name: str, level: Level, degree: int, field: Field, nodes: Array, after: "Front | None" = None
    ) -> None:
        self.name, self.level, self._degree, self.after = name, level, degree, after
        owned, count, dimension = nodes.shape
        self.cells: Table = {
            "nodes": nodes,
            "state": np.where(field.space.sizes[:owned] > 0, _WAITING, _SETTLED),
            "times": np.full((owned, count), np.nan),
            "peak": np.full((owned, count), -np.inf),
            "fit": np.full((owned, mode_count(degree, dimension)), np.nan),
            "gain": np.zeros(owned),  # a node is within this times the norm of the higher modes from the mean
            "gain_degree": np.zeros(owned, dtype=np.int64),
        }
        self._near_tables = _NearTables()
        self._remember(field)

    def _remember(self, field: Field) -> None:
        self.space, now = field.space, field.by_cell
        self.cells |= {"before": Ragged(now.counts, now.values.copy()), "degree": field.space.degrees[: len(now)]}

    @property
    def pending(self) -> Array:
        is_open = self.cells["state"] < _CROSSED
        return is_open & (self.after.cells["state"] > _WAITING) if self.after else is_open

    @property
    def passed(self) -> bool:
        """Any node."""
        return bool(np.isfinite(self.cells["times"]).any() or np.isfinite(self.cells["fit"]).any())

    def _counted(self, cells: Array, by: float = np.inf) -> Array:
        """(cells, nodes): those that count by that time."""
        if self.after is None:
            return np.ones(self.cells["times"][cells].shape, dtype=bool)
        other = self.after.cells
        is_known = np.isfinite(other["times"][cells])  # a settled cell has none after a restart
        return np.where(is_known, other["times"][cells] <= by, other["state"][cells, None] == _SETTLED)

    def _held_back(self, cells: Array, beyond: Array) -> Array:
        """A node that does not count yet is as far from this level as it has stayed from the one before."""
        if self.after is None:
            return beyond
        shortfall = np.minimum(self.after.cells["peak"][cells], 0)
        return np.where(self._counted(cells), beyond, np.minimum(beyond, shortfall))

    def extremes(self, field: Field) -> tuple[float, float]:
        """Of how far the nodes are past the level."""
        space, cells, low, high = field.space, np.flatnonzero(self.pending), np.inf, -np.inf
        for rows, table in _tables(space, cells, self.cells["nodes"], space.degrees[cells]):
            values = self.level.beyond(_at_nodes(table, field.by_cell, cells[rows], space.components[cells[0]]))
            low, high = min(low, values.min()), max(high, values.max())
        return low, high

    def _near(self, field: Field) -> Array:
        """The pending cells in which a node may be past the level, by Cauchy and Schwarz's inequality."""
        space, own, cells = field.space, self.cells, np.flatnonzero(self.pending)
        if not len(cells):
            return cells
        grown = cells[space.degrees[cells] > own["gain_degree"][cells]]
        for rows, table in _tables(space, grown, own["nodes"], space.degrees[grown]):
            own["gain"][grown[rows]] = np.linalg.norm(table[..., 1:], axis=2).max(axis=1)
        own["gain_degree"][grown] = space.degrees[grown]
        components, first = space.components[cells[0]], space.offsets[cells]
        means = field.coefficients[first[:, None] + np.arange(components)] / np.sqrt(space.mesh.measure[cells, None])
        bounds = np.stack([first + components, space.offsets[cells + 1]], axis=1).ravel()
        rest = np.sqrt(np.add.reduceat(np.append(field.coefficients**2, 0), bounds)[::2])
        return cells[self.level.beyond(means) + 1.000001 * own["gain"][cells] * rest > 0]

    def _extend_bases(self, cells: Array) -> None:
        """A cell that has just moved here has a basis only up to its new degree, which may be lower than before."""
        space, degrees = self.space, self.cells["degree"][cells]
        if (degrees > space.degrees[cells]).any():
            space.basis.require(np.bincount(cells, degrees, space.mesh.count).astype(np.int64))

    def advance(self, field: Field, earlier: float, time: float) -> None:
        self.space = field.space
        if not self.pending.any():
            self._remember(field)
            return
        space, own, cells, now = field.space, self.cells, self._near(field), field.by_cell
        degrees = np.maximum(space.degrees[cells], own["degree"][cells])
        self._extend_bases(cells)
        for rows, table in self._near_tables(space, cells, own["nodes"], degrees):
            near, components = cells[rows], space.components[cells[0]]
            before, after = (self.level.beyond(_at_nodes(table, c, near, components)) for c in (own["before"], now))
            if self.after:
                after = self._held_back(near, after)
                own["peak"][near] = np.where(self._counted(near, earlier), own["peak"][near], after)
            times = own["times"][near] = np.fmin(own["times"][near], crossing_times(before, after, earlier, time))
            passed = np.isfinite(times)
            some, touched = passed.any(axis=1), (after > 0).any(axis=1)
            own["peak"][near[touched]] = np.maximum(own["peak"][near], after)[touched]
            own["state"][near] = np.where(passed.all(axis=1), _CROSSED, np.where(some, _CROSSING, _WAITING))
        self._remember(field)

    def _ragged(self, rows: Array) -> Ragged:
        """Of the cells that are crossed in part."""
        return Ragged((self.cells["state"] == _CROSSING) * int(np.prod(rows.shape[1:])), rows.ravel())

    def _up_to_front(self, cells: Array, time: float) -> tuple[Array, Array]:
        """The nodes and times of cells that are crossed in part. The nodes that the front approaches move onto it."""
        space, own, nodes, times = self.space, self.cells, self.cells["nodes"][cells], self.cells["times"][cells]

        def beyond(rows: Array, points: Array) -> Array:
            table = space.basis.values(cells[rows], points.transpose(2, 0, 1), int(own["degree"][cells[rows[0]]]))
            return self.level.beyond(_at_nodes(table, own["before"], cells[rows], space.components[cells[0]]))

        self._extend_bases(cells)
        for degree, members in groups(own["degree"][cells]):
            for rows in chunks(members, 300_000 // (times.shape[1] * max(times.shape[1], space.basis.modes(degree)))):
                ahead, peak = nodes[rows], own["peak"][cells[rows]]
                values = np.where(self._counted(cells[rows]), beyond(rows, ahead), -np.inf)
                squares = sum((x[:, :, None] - x[:, None]) ** 2 for x in ahead.transpose(2, 0, 1))
                distances = np.where(values[:, None] > 0, squares, np.inf)
                behind = np.take_along_axis(ahead, distances.argmin(axis=2)[..., None], 1)
                for _ in range(_HALVINGS):
                    middle = (ahead + behind) / 2
                    passed = beyond(rows, middle)[..., None] > 0
                    ahead, behind = np.where(passed, ahead, middle), np.where(passed, middle, behind)
                near = (
                    np.isnan(times[rows]) & (values >= peak - 1e-9 * np.abs(peak)) & (values > 0).any(axis=1)[:, None]
                )
                nodes[rows] = np.where(near[..., None], (ahead + behind) / 2, nodes[rows])
                times[rows] = np.where(near, time, times[rows])
        return nodes, times

    def field(self, span: tuple[float, float]) -> ArrivalField:
        like, own, name = self.space, self.cells, self.name
        mesh = like.mesh
        space = Space(mesh, np.full(mesh.count, self._degree), basis=like.basis)
        crossed, crossing = (np.flatnonzero(own["state"] == state) for state in (_CROSSED, _CROSSING))
        own["fit"][crossed] = fitted(space, crossed, own["nodes"][crossed], own["times"][crossed])
        own["state"][crossed] = _SETTLED
        table = {
            name: Ragged(space.sizes[: mesh.owned], own["fit"].flatten()),
            f"{name}.front": self._ragged(fitted(space, crossing, *self._up_to_front(crossing, span[1]), True)),
            f"{name}.margin": self._ragged(fitted(space, crossing, own["nodes"][crossing], own["peak"][crossing])),
        }
        return ArrivalField.of(mesh, like.basis, name, self._degree, table, span)

    def polynomials(self, now: float) -> tuple[Field, Field, Field]:
        """What new cells need to know: the field, the times, and a margin that is positive where those hold."""
        own, mesh, arrival = self.cells, self.space.mesh, self.field((now, now))
        crossing, root = own["state"] == _CROSSING, np.sqrt(mesh.measure[: mesh.owned])
        has_times = np.isfinite(own["fit"][:, 0])
        times, margin = np.where(has_times[:, None], own["fit"], 0.0), np.zeros_like(own["fit"])
        times[~has_times, 0] = now * root[~has_times]
        margin[:, 0] = np.where(has_times, root, -root)
        times[crossing] = arrival.front.coefficients.reshape(-1, times.shape[1])
        margin[crossing] = arrival.margin.coefficients.reshape(-1, times.shape[1])
        degrees = np.pad(own["degree"], (0, mesh.count - mesh.owned), constant_values=1)
        field = Field(self.space.with_degrees(degrees), own["before"].values)
        return field, Field(arrival.space, times.ravel()), Field(arrival.space, margin.ravel())

    def renew(self, cells: Array, field: Field, times: Field, margin: Field, span: tuple[float, float]) -> None:
        """Give nodes to owned cells that a split or a join has made, from the `polynomials` carried over to them."""
        space = field.space
        self._remember(field)
        own, nodes = self.cells, spread_nodes(space.mesh, self._degree, cells)
        own["nodes"][cells], own["gain_degree"][cells] = nodes, 0
        beyond = np.empty(nodes.shape[:2])
        for rows, table in _tables(space, cells, own["nodes"], space.degrees[cells]):
            beyond[rows] = self.level.beyond(_at_nodes(table, own["before"], cells[rows], space.components[cells[0]]))
        beyond = self._held_back(cells, beyond)
        # The margin only counts where the field has fallen back, as it is a far worse fit than the field itself.
        was_past, passing = values_at(margin, cells, nodes), values_at(times, cells, nodes)
        passed = (beyond > 0) | (was_past > 0) & (passing < span[1] - _LATELY * (span[1] - span[0]))
        passed &= self._counted(cells)
        own["times"][cells] = np.where(passed, np.clip(passing, *span), np.nan)
        own["peak"][cells] = np.where(passed, np.maximum(beyond, was_past), beyond)
        own["fit"][cells] = np.nan
        own["state"][cells] = np.select([passed.all(axis=1), passed.any(axis=1)], [_CROSSED, _CROSSING], _WAITING)

    def stored(self, field: ArrivalField) -> Table:
        """What a snapshot needs beside the field's own coefficients."""
        own, crossing = self.cells, self.cells["state"] == _CROSSING
        nodes = np.dstack([own["nodes"][crossing], own["times"][crossing], own["peak"][crossing]])
        parts = {"front": field.front.by_cell, "margin": field.margin.by_cell, "nodes": self._ragged(nodes)}
        return {f"{self.name}.{part}": column for part, column in parts.items()}

    def restore(self, stored: Table) -> None:
        own, column = self.cells, stored[f"{self.name}.nodes"]
        own["fit"] = stored[self.name].values.reshape(own["fit"].shape).copy()
        crossing, (_, count, dimension) = column.counts > 0, own["nodes"].shape
        nodes = column.values.reshape(-1, count, dimension + 2)
        own["nodes"] = own["nodes"].copy()
        own["nodes"][crossing], own["times"][crossing] = nodes[..., :dimension], nodes[..., -2]
        own["peak"][crossing], own["state"][crossing] = nodes[..., -1], _CROSSING
        own["state"][np.isfinite(own["fit"][:, 0])] = _SETTLED
