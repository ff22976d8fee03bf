"""Run a case on several meshes and degrees, and fit rates to its errors."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.case.mesh_source import MeshSource
from lymph_mpi.case.settings import Case
from lymph_mpi.errors import InputError, RunError
from lymph_mpi.mesh.distributed.storage import FORMAT_VERSION, replacing
from lymph_mpi.output.folder import default_folder
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.running.discretising import check_without_mesh
from lymph_mpi.running.reporter import Reporter
from lymph_mpi.running.run import CaseLike, execute, read_case
from lymph_mpi.running.stopping import Stopper

TABLE, PICTURE = "convergence.csv", "convergence.png"


class Row(NamedTuple):
    """One run. `h` is the side of a square or cube of the mean cell's measure; `errors` has keys like u_l2."""

    degree: int
    cells: int
    h: float
    unknowns: int
    seconds: float
    errors: dict[str, float]


def _slope(x: Sequence[float], errors: Sequence[float]) -> float:
    if len(set(x)) < 2 or not all(0 < error < math.inf for error in errors):
        return math.nan
    return float(np.polyfit(x, np.log(errors), 1)[0])


def rates(rows: Sequence[Row]) -> dict[str, float]:
    """For each error, the least-squares r in error = C h^r; NaN if there is none."""
    return {name: _slope([math.log(r.h) for r in rows], [r.errors[name] for r in rows]) for name in rows[0].errors}


def decays(rows: Sequence[Row]) -> dict[str, float]:
    """For each error, the least-squares b in error = C exp(-b p)."""
    return {name: -_slope([r.degree for r in rows], [r.errors[name] for r in rows]) for name in rows[0].errors}


def grouped(rows: Sequence[Row], key: str) -> dict[int, list[Row]]:
    """By `degree` or by `cells`."""
    return {getattr(row, key): [r for r in rows if getattr(r, key) == getattr(row, key)] for row in rows}


def last_rates(rows: Sequence[Row]) -> dict[str, float]:
    """Between the last row and the one before it of the same degree."""
    return rates(grouped(rows, "degree")[rows[-1].degree][-2:])


class _Once(Reporter):
    """Every run of a study has much the same notes."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter, self._said = reporter, set[str]()

    def note(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._reporter.note(text)


def _resized(case: Case, cells: int) -> tuple[str, Any]:
    """The key and the value that give the case's mesh about so many cells."""
    if not 1 <= cells <= 10**12:
        raise InputError(f"A mesh cannot have {cells} cells. Give --cells counts from 1 to 10^12.")
    mesh = case.document["mesh"]
    kind = next((key for key in ("agglomerate", "voronoi", "grid") if isinstance(mesh, Mapping) and key in mesh), None)
    if kind is None:
        raise InputError(
            "A mesh from a file cannot be refined. Leave out --cells to vary only the degree, or add "
            "--set mesh.agglomerate=1 to merge its cells into each count of polygons."
        )
    if kind != "grid":
        return f"mesh.{kind}", cells
    section = case.section("mesh", mesh)
    counts, given = section.numbers("grid"), MeshSource(mesh, case.base, case.constants).cells or 1
    return "mesh.grid", tuple(max(1, round(count * (cells / given) ** (1 / len(counts)))) for count in counts)


class Study:
    """Making one checks every run's settings. No `cells` or no `degrees` keeps the case's own. Collective."""

    def __init__(
        self,
        comm: Communicator,
        case: CaseLike,
        cells: Sequence[int] = (),
        degrees: Sequence[int] = (),
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        given = read_case(comm, case, overrides)
        self._comm, self.name = comm, given.name
        self.notes = ["Adaptivity is off: each run has one degree in all cells."] * bool(given.adapt)
        if given.schedule and (given.schedule.tolerance or given.schedule.step):
            key = "tolerance" if given.schedule.tolerance else "step"
            value = getattr(given.schedule, key)
            self.notes.append(f"All runs have time.{key} = {value:g}. If the rates fall off, set a smaller one.")
        fixed = dict(overrides or {}) | ({"adapt.enabled": False} if given.adapt else {})
        check_without_mesh(comm, given)
        with comm.together():
            if not given.document.get("exact"):
                raise InputError("Errors need an exact solution. Add an [exact] section to the case.")
            if not degrees and not isinstance(given.degree, int):
                raise InputError("space.degree is a formula, and a study needs uniform degrees. Give --degrees.")
            meshes = dict.fromkeys(_resized(given, count) for count in sorted(cells))
        self._cases = [
            read_case(comm, case, fixed | dict(mesh) | {"space.degree": degree})
            for degree in sorted(set(degrees)) or [given.degree]
            for mesh in [[change] for change in meshes] or [[]]
        ]
        for each in self._cases:
            check_without_mesh(comm, each)

    def rows(self, reporter: Reporter, petsc_options: Sequence[str] = ()) -> Iterator[Row]:
        """Runs the cases one by one, by degree and then by size."""
        once = _Once(reporter)
        for note in self.notes * (self._comm.rank == 0):
            once.note(note)
        for case in self._cases:
            stopper = Stopper(self._comm, monotonic(), None)
            summary = execute(self._comm, case, None, once, stopper, petsc_options=petsc_options).summary
            errors = {f"{name}_{norm}": e for name, norms in summary["errors"].items() for norm, e in norms.items()}
            errors |= {"energy": summary["energy_error"]} if "energy_error" in summary else {}
            cells = summary["mesh"]["cells"]
            yield Row(
                int(case.degree),
                cells,
                (summary["mesh"]["measure"] / cells) ** (1 / len(summary["mesh"]["box"])),
                summary["unknowns"],
                summary["timings"]["total"],
                {name: math.nan if error is None else error for name, error in errors.items()},
            )


def claim_folder(folder: Path | None, name: str, overwrite: bool) -> Path:
    """By default results/NAME-convergence, numbered if need be."""
    folder = folder or default_folder(f"{name}-convergence", overwrite, lambda path: (path / TABLE).exists())
    if not overwrite and any((folder / file).exists() for file in (TABLE, PICTURE)):
        raise InputError(
            f"{folder} holds another study. Replace it with --overwrite, or choose another folder with -o."
        )
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with -o.") from None


def write_table(rows: Sequence[Row], folder: Path) -> None:
    """Each error has its rate since the mesh before, and the rate fitted to all meshes of that degree."""
    fitted, lines = {degree: rates(own) for degree, own in grouped(rows, "degree").items()}, []
    for count, row in enumerate(rows, 1):
        line = dict(zip(Row._fields[:-1], row, strict=False))
        for name, rate in last_rates(rows[:count]).items():
            line |= {name: row.errors[name], f"{name}_rate": rate, f"{name}_fitted_rate": fitted[row.degree][name]}
        lines.append(line | {"format_version": FORMAT_VERSION})
    with _writing(folder), replacing(folder / TABLE) as path, open(path, "w", newline="", encoding="utf-8") as stream:
        (folder / PICTURE).unlink(missing_ok=True)  # it would show other figures
        csv.writer(stream, lineterminator="\n").writerows([lines[0], *(line.values() for line in lines)])


def draw_study(rows: Sequence[Row], folder: Path) -> None:
    """Each error against h or, on a single mesh, against the degree."""
    from lymph_mpi.pictures.curves import draw_errors

    by_size = len(grouped(rows, "cells")) > 1
    charts: dict[str, dict[str, tuple[list[float], list[float]]]] = {name: {} for name in rows[0].errors}
    for key, own in grouped(rows, "degree" if by_size else "cells").items():
        for name, rate in rates(own).items():
            label = f"p = {key}: rate {rate:.2f}" if by_size else f"{key:,} cells"
            charts[name][label] = [r.h if by_size else r.degree for r in own], [r.errors[name] for r in own]
    with _writing(folder):
        draw_errors(charts, "h" if by_size else "degree", folder / PICTURE)
