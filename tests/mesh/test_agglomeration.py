from dataclasses import replace

import numpy as np
import pytest
from mesh.samples import areas, assert_valid, boundary_length, members

from lymph_mpi.errors import InputError
from lymph_mpi.mesh.agglomeration.merging import agglomerate
from lymph_mpi.mesh.building import build_mesh
from lymph_mpi.mesh.generators import grid_mesh, voronoi_mesh


@pytest.fixture(scope="module")
def fine():
    mesh = voronoi_mesh(400, holes=[[0.25, 0.25, 0.1], [0.7, 0.2, 0.03]], inclusions=[[0.6, 0.7, 0.15]], layers=[0.45])
    values = np.random.default_rng(0).random((400, 2))
    return replace(mesh, cell_arrays={"k": values, "rock": 0.1 * mesh.region_codes})


@pytest.mark.parametrize("cells", [6, 7, 25, 150, 300, 400])
def test_regions_holes_tags_and_integrals_are_kept(fine, cells):
    coarse = agglomerate(fine, cells, seed=cells)
    assert_valid(coarse)
    assert coarse.cell_count == cells and coarse.repairs == ()
    before, after = (members(mesh.region_codes, mesh.regions) for mesh in (fine, coarse))
    for region in before:
        assert areas(coarse)[after[region]].sum() == pytest.approx(areas(fine)[before[region]].sum())
    for name in ("outer", "hole1", "hole2", "left", "top", None):
        assert boundary_length(coarse, name) == pytest.approx(boundary_length(fine, name))
    assert areas(coarse) @ coarse.cell_arrays["k"] == pytest.approx(areas(fine) @ fine.cell_arrays["k"])
    assert np.array_equal(coarse.cell_arrays["rock"], 0.1 * coarse.region_codes)
    assert build_mesh(coarse.points, np.split(coarse.vertices, coarse.offsets[1:-1])).repairs == ()


def test_straight_sides_lose_their_inner_points():
    assert len(agglomerate(grid_mesh((6, 5), cell="triangle"), 1).points) == 4


def test_parts_are_even_and_the_seed_decides():
    grid = grid_mesh((30, 30), cell="triangle")
    coarse = agglomerate(grid, 40, seed=1)
    assert areas(coarse).max() < 1.5 * areas(coarse).min()
    assert np.array_equal(coarse.vertices, agglomerate(grid, 40, seed=1).vertices)


def test_a_ring_cannot_be_one_cell():
    coarse = agglomerate(voronoi_mesh(30, holes=[[0.5, 0.5, 0.2]]), 1)
    assert coarse.cell_count == 2 and "made 2 cells, not 1" in coarse.repairs[0]


@pytest.mark.parametrize(("cells", "message"), [(401, "from 1 to 400"), ("ten", "whole number")])
def test_impossible_counts(fine, cells, message):
    with pytest.raises(InputError, match=message):
        agglomerate(fine, cells)
