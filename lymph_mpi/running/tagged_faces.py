"""What a case makes of the tagged inner faces and the periodic faces of its mesh."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.case.section import Section
from lymph_mpi.case.settings import Case
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.distributed.cutting import cut_open, joined_by_file, tagged_faces
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.storage import read_slices
from lymph_mpi.mesh.distributed.table import FIT, Catalogue
from lymph_mpi.mesh.grouping import named
from lymph_mpi.mesh.raw import closed_crack
from lymph_mpi.output.snapshot import Snapshot, record_of
from lymph_mpi.parallel.failure import mark_shared
from lymph_mpi.problem.entries import Entry
from lymph_mpi.problem.problem import Problem
from lymph_mpi.running.restart import refuse


def named_faces(case: Case, sections: tuple[str, ...] = ("boundary", "measure"), key: str = "on") -> list[object]:
    """What the keys `on` hold. Sections of the wrong form are refused elsewhere."""
    tables = [t for name in sections if isinstance(listed := case.document.get(name), list) for t in listed]
    return [
        name for t in tables if isinstance(t, Mapping) and key in t for name in Section("", t, t, {}).listed(key, [])
    ]


def _caveats(case: Case, catalogue: Catalogue) -> list[str]:
    """The warnings about the groups that the case names. One that the file has and the mesh lacks is refused."""
    warnings = []
    for key, groups in (("on", catalogue.boundaries), ("regions", catalogue.regions)):
        for name in named_faces(case, ("material", "boundary", "measure"), key):
            label = str(name).strip().lower()
            is_missing = label != "all" and not named(name, groups)
            for caveat in catalogue.caveats:
                if (caveat.key, caveat.label.lower(), caveat.is_missing) == (key, label, is_missing):
                    if is_missing:
                        raise mark_shared(InputError(caveat.message))
                    warnings.append(caveat.message)
    return warnings


def mesh_warnings(case: Case, catalogue: Catalogue) -> list[str]:
    """A crack that merging closed is open again if a condition names it."""
    groups = [group for name in named_faces(case, ("boundary",)) for group in named(name, catalogue.boundaries)]
    opened = {code for group in groups for code in group.codes}
    moot = [
        closed_crack(g.label) for g in catalogue.boundaries if opened >= {*g.codes} & {*catalogue.inner_codes} != set()
    ]
    stated = [message for message in catalogue.description.get("warnings", []) if message not in moot]
    return stated + _caveats(case, catalogue)


def with_inner_boundaries(mesh: LocalMesh, problem: Problem, note: Callable[[str], None]) -> LocalMesh:
    """Cut open where a [[boundary]] chooses inner faces, or those that the mesh file has made periodic. Collective."""
    if mesh.catalogue.inner_codes:
        entries = [entry for entry in problem.boundaries if {*mesh.catalogue.inner_codes} & {*(entry.codes or ())}]
        mesh, count = cut_open(mesh, tagged_faces(mesh), partial(_chosen, mesh, entries))
        if count:
            note(f"{count} tagged inner faces are a boundary for both of their cells.")
    if len(mesh.catalogue.periods):
        mesh, count = cut_open(mesh, joined_by_file(mesh), partial(_chosen, mesh, problem.boundaries))
        if count:
            note(f"{count} faces that the mesh file makes periodic stay apart, because a [[boundary]] chooses them.")
        _refuse_periodic_boundaries(mesh, problem.boundaries)
    return mesh


def _chosen(mesh: LocalMesh, entries: Sequence[Entry], sides: Array) -> Array:
    where = mesh.side_cell[sides], mesh.side_anchors(sides), mesh.cells["boundary"].values[sides]
    return np.any([np.zeros(len(sides)), *(entry.selects(mesh, *where) for entry in entries)], axis=0)


def _refuse_periodic_boundaries(mesh: LocalMesh, entries: Sequence[Entry]) -> None:
    """A condition on a periodic side would have no effect. One on a boundary that is more than that has. Collective."""
    codes = mesh.cells["boundary"].values
    left_open = set().union(*mesh.comm.allgather(set(codes[mesh.boundary_sides].tolist())))
    left_open.update(mesh.catalogue.inner_codes)
    groups = mesh.catalogue.boundaries
    for entry in entries:
        named_groups = [group for group in groups if {*group.codes} <= {*(entry.codes or ())}]
        with_effect = {code for group in named_groups if left_open & {*group.codes} for code in group.codes}
        periodic = [group.label for group in named_groups if not with_effect >= {*group.codes}]
        is_all = entry.codes is None or -1 in entry.codes
        if mesh.catalogue.periodic_axes and (not left_open if is_all else periodic):
            what = "every side" if is_all else f"'{periodic[0]}'"
            raise InputError(
                f"{entry.name} sets a condition on {what}, which mesh.periodic has joined to the opposite side. "
                "Remove the condition there, or that axis from mesh.periodic."
            )


def stored_mesh(snapshot: Snapshot, fresh: LocalMesh) -> LocalMesh:
    """The snapshot's, if its roots are the case's. Version 1 gains the inner tags and point arrays. Collective."""
    now, then = fresh.catalogue.fingerprint, record_of(snapshot)["fingerprint"].partition("/")[0]
    if then not in (now, now.partition("+")[0]):
        raise refuse(snapshot, "it was computed on another mesh")
    stored = read_slices(fresh.comm, snapshot.path)
    if then == now:
        return stored
    gained = {key: column for key, column in fresh.owned_cells().items() if key == "boundary" or key.startswith(FIT)}
    return LocalMesh(fresh.comm, fresh.catalogue, fresh.cuts, stored.owned_cells() | gained)
