"""What `mesh info` prints and a run's summary holds."""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.periodic import distinct_shifts
from lymph_mpi.mesh.polygon import quality as polygons
from lymph_mpi.mesh.polygon.rings import Rings
from lymph_mpi.mesh.polygon.segments import bounds
from lymph_mpi.mesh.polyhedron import quality as polyhedra
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.whole import Group, Mesh


def _sizes(codes: Array, groups: tuple[Group, ...]) -> dict[str, int]:
    members = np.bincount(codes[codes >= 0], minlength=1 + max((max(g.codes) for g in groups), default=0))
    by_label: dict[str, set[int]] = {}
    for group in groups:
        by_label.setdefault(group.label, set()).update(group.codes)
    return {label: size for label, held in by_label.items() if (size := int(members[list(held)].sum()))}


def _spread(values: Array) -> dict[str, float]:
    return {"min": values.min().item(), "mean": values.mean().item(), "max": values.max().item()}


def _periodic_figures(mesh: Mesh, outer: Array) -> dict[str, Any]:
    """The boundary is only the `outer` sides."""
    assert mesh.shifts is not None
    measures = Rings.of(mesh).lengths if mesh.loops is None else Shells.of(mesh).sides.areas
    return {
        "boundary_edges" if mesh.loops is None else "boundary_faces": len(outer),
        "boundary_measure": float(measures[outer].sum()),
        "periods": distinct_shifts(mesh.shifts).tolist(),
    }


def describe(mesh: Mesh) -> dict[str, Any]:
    """Counts and quality figures, in the types of JSON."""
    whole, quality = (polygons if mesh.dimension == 2 else polyhedra).figures(mesh)
    outer = mesh.twins < 0
    if mesh.partners is not None:
        outer &= mesh.partners < 0
        whole |= _periodic_figures(mesh, np.flatnonzero(outer))
    return {
        "dimension": mesh.dimension,
        "cells": mesh.cell_count,
        "points": len(mesh.points),
        **whole,
        "box": np.transpose(bounds(mesh.points)).tolist(),
        "regions": _sizes(mesh.region_codes, mesh.regions),
        "boundaries": _sizes(mesh.boundary_codes[outer], mesh.boundaries),
        "inner_boundaries": _sizes(mesh.boundary_codes[mesh.twins > np.arange(len(mesh.twins))], mesh.boundaries),
        "cell_arrays": list(mesh.cell_arrays),
        "point_arrays": list(mesh.point_fits.coefficients if mesh.point_fits else ()),
        "quality": {name: _spread(value) if np.ndim(value) else value for name, value in quality.items()},
        "repairs": list(mesh.repairs),
        "warnings": list(mesh.warnings),
    }
