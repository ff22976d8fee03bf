"""Find the snapshot that a run continues from, and make sure that it belongs to the case."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.case.mesh_source import MeshSource
from lymph_mpi.case.settings import Case
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.distributed.storage import NewerFormat
from lymph_mpi.output.folder import snapshot_paths
from lymph_mpi.output.snapshot import Snapshot, catalogue_of, stored_tables
from lymph_mpi.parallel.communicator import Communicator


def stored_case(case: Case) -> dict[str, Any]:
    """The case as plain data. Objects from a script leave only their names."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else f"<{getattr(value, '__name__', type(value).__name__)}>"

    return json.loads(json.dumps(case.document, default=plain))


def newest_whole(folder: Path) -> tuple[Snapshot | None, list[str]]:
    """Also the reasons why newer ones were passed over."""
    passed: list[str] = []
    for path in reversed(snapshot_paths(folder)):
        try:
            return Snapshot(path), passed
        except NewerFormat:
            raise
        except InputError:
            passed.append(f"{path} is damaged, so the run continues from the snapshot before it.")
    if passed:
        raise InputError(f"No snapshot in {folder} can be read. Restore them, or start afresh with --overwrite.")
    return None, passed


def _images_anywhere(document: dict[str, Any]) -> dict[str, Any]:
    """Their keys and checksums, without the places of their files."""
    return {name: entry | {"file": None} for name, entry in document.get("images", {}).items()}


def has_mesh_of(snapshot: Snapshot, comm: Communicator, case: Case, source: MeshSource) -> bool:
    """Whether it has the same source. Made again on another machine, the mesh might differ. Collective."""
    now, then = stored_case(case), snapshot.case
    same_keys = all(now.get(key) == then.get(key) for key in ("mesh", "constants"))
    if source.cells:
        return same_keys
    if isinstance(now["mesh"], dict) and "image" in now["mesh"]:
        return same_keys and _images_anywhere(now) == _images_anywhere(then)
    return source.is_origin(comm, catalogue_of(snapshot).origin)


def changed_sections(case: Case, snapshot: Snapshot) -> list[str]:
    """Those that differ from the stored run's in more than its end, its output or the places of its files."""

    def essence(document: dict[str, Any]) -> dict[str, Any]:
        time = {key: value for key, value in document.get("time", {}).items() if key != "end"}
        document = document | {"cell_model": document.get("cell_model", {}).get("equations")}
        document = document | {"images": _images_anywhere(document)}
        return document | {"time": time} | dict.fromkeys(("output", "measure", "mesh", "model", "tables"))

    now, then = essence(stored_case(case)), essence(snapshot.case)
    kept = stored_tables(snapshot)
    now["tables"] = any(not np.array_equal(t.rows, kept[n]) for n, t in case.tables.items() if n in kept) or None
    return sorted(key for key in now.keys() | then.keys() if now.get(key) != then.get(key))


def _to_resume(folder: Path | None) -> Snapshot | None:
    """The snapshot that a run in this folder would continue from."""
    return newest_whole(folder)[0] if folder and folder.is_dir() else None


def tables_to_resume(folder: Path | None) -> dict[str, Array]:
    snapshot = _to_resume(folder)
    return stored_tables(snapshot) if snapshot else {}


def cell_model_to_resume(folder: Path | None) -> dict[str, Any] | None:
    snapshot = _to_resume(folder)
    return snapshot.case.get("cell_model") if snapshot else None


def refuse(snapshot: Snapshot, difference: str) -> InputError:
    return InputError(
        f"Cannot resume from {snapshot.path}: {difference}. Choose another folder with -o to start afresh."
    )
