"""What summary.json holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lymph_mpi.mesh.distributed.storage import FORMAT_VERSION
from lymph_mpi.output.traces import probe_names
from lymph_mpi.parallel.memory import peak_megabytes
from lymph_mpi.running.simulation import Simulation
from lymph_mpi.space.space import MAX_DEGREE


def _plain(value: Any) -> Any:
    """For JSON, which has no NaN."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def summarise(simulation: Simulation, status: str, measured: Mapping[str, Any]) -> dict[str, Any]:
    """Collective."""
    comm, state, algebra = simulation.comm, simulation.state, simulation.scheme.algebra
    space, (integrals, probed) = (
        state.discretisation.space,
        simulation.numbers(state) if simulation.has_result else ({}, {}),
    )
    steps, sizes = state.step.number if simulation.case.schedule else 0, simulation.sizes()
    degrees = comm.sum(np.bincount(space.degrees[: space.mesh.owned], minlength=MAX_DEGREE + 1))
    summary = {
        "format_version": FORMAT_VERSION,
        "status": status,
        "warnings": simulation.doubts.listed(),
        "model": simulation.case.model_name,
        "backend": algebra.backend.NAME,
        "kernels": "compiled" if algebra.machine else "numpy",
        "ranks": comm.size,
        "mesh": space.mesh.catalogue.description,
        "unknowns": sizes["unknowns"],
        "mean_unknowns": simulation.unknown_steps / steps if steps else sizes["unknowns"],
        "degrees": {str(degree): count for degree, count in enumerate(degrees) if count},
        "time": state.time,
        "steps": steps,
        "rejected_steps": simulation.controller.pace.rejected,
        **measured,
        "integrals": integrals,
        "probes": probed,
        **({"probe_names": names} if (names := probe_names(simulation.case.document)) else {}),
        **simulation.scheme.summary(state),
        "imbalance": sizes["imbalance"],
        "rebalances": simulation.adaptivity.progress.rebalances if simulation.adaptivity else 0,
        "cells_moved": simulation.adaptivity.progress.cells_moved if simulation.adaptivity else 0,
        "linear_solver": algebra.method,
        "linear_iterations": algebra.experience.most_iterations,
    }
    seconds = comm.clock.seconds()
    summary["timings"] = dict(zip(seconds, comm.max(np.array(list(seconds.values()))), strict=True))
    return _plain(summary | {"peak_memory_mb": comm.allgather(peak_megabytes())})
