"""Seeded random splits and joins of awkward cells: the mesh stays valid, and polynomials and totals survive."""

import numpy as np
import pytest
from solids.samples import SAMPLES, disguised, sample
from space.shapes import MESHES

import lymph_mpi as lm
from lymph_mpi.mesh.distributed.cutting import cut_open, tagged_faces
from lymph_mpi.mesh.distributed.local import distribute
from lymph_mpi.mesh.periodic import with_periodic_axes
from lymph_mpi.mesh.refinement import forest
from lymph_mpi.mesh.refinement.columns import names_from
from lymph_mpi.mesh.refinement.fine_cells import fine_columns
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.space.field import Field
from lymph_mpi.space.remeshing import Remeshing
from lymph_mpi.space.space import Space

pytestmark = pytest.mark.mpi

SHAPES = MESHES | {f"solid {name}": (lambda name=name: sample(name)) for name in SAMPLES}
SHAPES |= {
    "solid agglomerates": lambda: lm.agglomerate(lm.grid_mesh([3, 3, 3], cell="tetrahedron"), 4),
    "solid turned combs": lambda: lm.build_mesh(*disguised(*SAMPLES["combs"][0](), np.random.default_rng(0))),
    "map coordinates": lambda: lm.voronoi_mesh(8, [[5e5, 5e5 + 100], [4e6, 4e6 + 100]]),
    "periodic": lambda: lm.voronoi_mesh(6, periodic=["x", "y"]),
    "solid periodic": lambda: lm.grid_mesh([1, 2, 1], periodic=["x", "z"]),
    "periodic agglomerates": lambda: lm.agglomerate(lm.grid_mesh([6, 6], periodic=["x"]), 2),
    # As the mesh of a 2D image is made
    "agglomerates, then periodic": lambda: with_periodic_axes(lm.agglomerate(lm.grid_mesh([6, 6]), 3), ["x", "y"]),
}


def plant(comm, make):
    return forest.planted(distribute(comm, make, fine_columns))


def drawn(mesh, seed, count=1):
    """(owned cells, count) in [0, 1), the same for a cell on any rank."""
    keys = mesh.cells["key"][: mesh.owned]
    return np.stack([names_from(keys, 0 * keys + seed, 0 * keys + k) / 2.0**62 for k in range(count)], axis=1)


def split_at_random(mesh, seed):
    dimension, numbers = mesh.dimension, drawn(mesh, seed, 1 + mesh.dimension**2)
    root = numbers[:, 1:].reshape(-1, dimension, dimension) - 0.5
    metric = root @ root.transpose(0, 2, 1) + 0.2 * np.eye(dimension)
    return forest.split(mesh, np.maximum(4 * numbers[:, 0] - 1, 0).astype(int), metric)


def gathered_families(mesh, chosen, field=None):
    families = forest.whole_families(mesh, chosen)
    moved, move = mesh.moved(forest.cuts_between_families(mesh, families))
    return moved, move({"families": families})["families"], field and field.moved_to(moved)


def totals(mesh):
    """The measure of each region, and of each boundary code."""
    own, sides = slice(mesh.owned), mesh.boundary_sides
    regions = np.bincount(mesh.cells["region"][own], mesh.measure[own], 8)
    boundaries = np.bincount(mesh.cells["boundary"].values[sides] + 1, mesh.geometry.side_measure[sides], 40)
    return mesh.comm.sum(np.append(regions, boundaries).astype(float))


def check_cells(mesh, tolerance=1e-10):
    """Each cell's sides enclose its patches, and both cells of a face see the same one."""
    geometry, cells = mesh.geometry, np.arange(mesh.count)
    if not mesh.count:
        return
    assert (geometry.measure > 0).all()
    weights = geometry.patch_rule(geometry.patch_corners, 2)[1].sum(axis=1)
    assert np.allclose(np.bincount(geometry.patch_cell, weights), geometry.measure, rtol=tolerance, atol=0)
    moments = geometry.moments(cells, 1) / geometry.measure[:, None]
    assert np.abs(moments - np.eye(1 + mesh.dimension)[0]).max() < tolerance
    vectors = np.add.reduceat(geometry.side_normal * geometry.side_measure[:, None], geometry.side_offsets[:-1])
    assert (np.abs(vectors).max(axis=1) < tolerance * np.bincount(geometry.side_cell, geometry.side_measure)).all()
    one, other = mesh.face_sides.T
    assert np.allclose(geometry.side_normal[one], -geometry.side_normal[other], atol=1e-6)
    assert np.allclose(geometry.side_measure[one], geometry.side_measure[other], rtol=1e-3, atol=0)
    gaps = geometry.side_midpoints(one) + mesh.side_shifts(one) - geometry.side_midpoints(other)
    assert (np.abs(gaps).max(axis=1, initial=0) < 1e-6 * mesh.diameter[geometry.side_cell[one]]).all()


def random_field(mesh):
    """A vector field whose degrees and coefficients differ from cell to cell."""
    degrees = mesh.with_ghosts({"degree": 1 + (3 * drawn(mesh, 99)[:, 0]).astype(int)})["degree"]
    space = Space(mesh, degrees, [{"u": 1}])
    numbers = drawn(mesh, 98, 60) * np.sqrt(mesh.measure[: mesh.owned, None])
    return Field(space, numbers[np.arange(60) < space.sizes[: mesh.owned, None]])


def carried(field, lineage):
    remeshing = Remeshing(field.space.basis, lineage)
    return remeshing(field, remeshing.space(field.space))


@pytest.mark.parametrize("name", SHAPES)
def test_random_splits_and_joins(comm, name):
    tolerance = 1e-8 if name in ("map coordinates", "tiny edge") else 1e-10
    plain = distribute(comm, SHAPES[name])
    roots = mesh = plant(comm, SHAPES[name])
    check_cells(mesh, tolerance)
    first = field = random_field(mesh)
    for seed in range(3 if mesh.dimension == 2 else 2):
        lineage = forest.split(mesh, np.ones(mesh.owned, int)) if seed == 0 else split_at_random(mesh, seed)
        before, field, mesh = field, carried(field, lineage), lineage.mesh
        assert not mesh.cells["indivisible"].any()
        check_cells(mesh, tolerance)
        assert np.allclose(totals(mesh), totals(plain), rtol=tolerance, atol=0)
        points = mesh.centroid[: mesh.owned] + 0.1 * mesh.diameter[: mesh.owned, None] * (name[-4:] != "thin")
        assert np.allclose(field.in_cells(lineage.new, points), before.in_cells(lineage.old, points), 1e-6, 1e-8)
        assert np.allclose(field.integral(), first.integral(), rtol=tolerance, atol=0)
    assert mesh.catalogue.cell_count >= 2 * roots.catalogue.cell_count

    for seed in range(20):
        mesh, families, field = gathered_families(mesh, drawn(mesh, 50)[:, 0] < 0.7 + seed, field)
        if seed and not comm.any(families.any()):
            break
        lineage = forest.rejoined(mesh, families)
        field, mesh = carried(field, lineage), lineage.mesh
        check_cells(mesh, tolerance)
    assert mesh.catalogue.fingerprint == roots.catalogue.fingerprint
    assert np.allclose(field.moved_to(roots).coefficients, first.coefficients, rtol=1e3 * tolerance, atol=0)
    back = mesh.moved(roots.cuts)[0]
    for column in ("neighbour", "twin", "tile_corners", "patch_corners"):
        assert np.array_equal(back.cells[column].values, roots.cells[column].values)


@pytest.mark.parametrize("name", ["comb", "agglomerated", "solid voronoi", "solid periodic"])
def test_any_number_of_ranks_makes_the_same_cells(comm, name):
    found = []
    for ranks in (comm, Communicator()):
        mesh = plant(ranks, SHAPES[name])
        for seed in range(3):
            mesh = split_at_random(mesh, seed).mesh
        mesh = forest.rejoined(*gathered_families(mesh, drawn(mesh, 7)[:, 0] < 0.8)[:2]).mesh
        sides = np.concatenate(ranks.allgather(mesh.owned_cells()["neighbour"].values))
        found.append((mesh.catalogue.fingerprint, sides.tolist()))
    assert found[0] == found[1]


def test_rejoining_is_the_best_fit_and_keeps_the_total(comm):
    roots = plant(comm, MESHES["star"])
    down = forest.split(roots, np.ones(roots.owned, int))
    fine = random_field(down.mesh)
    up = forest.rejoined(down.mesh, np.ones(down.mesh.owned, bool))
    coarse = carried(fine, up)
    assert np.allclose(coarse.integral(), fine.integral(), rtol=1e-13, atol=0)
    back = carried(coarse, forest.split(up.mesh, np.ones(roots.owned, int)))
    lost = fine.transferred(back.space).coefficients - back.coefficients
    assert comm.norm(lost) > 0.1 * comm.norm(fine.coefficients)
    assert abs(comm.sum(lost @ back.coefficients)) < 1e-12 * comm.norm(fine.coefficients) ** 2


@pytest.mark.parametrize(
    "counts, cell", [([2, 1], None), ([1, 1], "triangle"), ([1, 2, 1], None), ([1, 1, 1], "tetrahedron")]
)
def test_simplices_and_bricks_keep_their_kind(comm, counts, cell):
    mesh = plant(comm, lambda: lm.grid_mesh(counts, cell=cell))
    mesh = forest.split(mesh, 2 + (3 * drawn(mesh, 0)[:, 0]).astype(int)).mesh
    assert (Space(mesh, np.full(mesh.count, 2)).basis.prototype >= 0).all()


def test_a_metric_turns_the_cuts(comm):
    mesh = plant(comm, lambda: lm.grid_mesh([1, 1]))
    mesh = forest.split(mesh, np.full(mesh.owned, 3), np.tile(np.diag([1e-3, 1]), (mesh.owned, 1, 1))).mesh
    assert np.allclose(np.ptp(mesh.geometry.patch_corners, axis=1), [1, 1 / 8])


def test_splitting_stops_well_before_round_off(comm):
    mesh = plant(comm, lambda: lm.voronoi_mesh(3, [[1, 2], [1, 2]]))
    for _ in range(20):
        distances = np.hypot(*(mesh.centroid[: mesh.owned] - 1).T)
        nearest = distances == comm.min(distances.min(initial=9))
        mesh = forest.split(mesh, 4 * nearest).mesh
    assert not forest.can_split(mesh)[: mesh.owned][np.hypot(*(mesh.centroid[: mesh.owned] - 1).T) < 1e-10].any()
    assert 1e-11 < comm.min(mesh.diameter.min(initial=9)) < 1e-9
    check_cells(mesh, 1e-4)


def test_agglomerates_regain_the_arrays_of_their_fine_cells(comm):
    grid = lm.grid_mesh([4, 4], cell="triangle")
    random = np.random.default_rng(0)
    angles = random.uniform(0, 0.5, 32) + np.pi * random.integers(2, size=32)
    arrays = {"k": random.random(32), "fibre": np.stack([np.cos(angles), np.sin(angles)], axis=1)}
    heights = random.random(25)
    fine = lm.build_mesh(grid.points, grid.vertices.reshape(-1, 3), cell_arrays=arrays, point_arrays={"h": heights})
    mesh = plant(comm, lambda: lm.agglomerate(fine, 2))
    for _ in range(8):
        mesh = forest.split(mesh, np.ones(mesh.owned, int) * (mesh.measure[: mesh.owned] > 1.01 / 32)).mesh
        own = mesh.owned_cells()
        assert comm.sum(own["array0"] @ own["measure"]) == pytest.approx(arrays["k"].mean(), rel=1e-12)
        assert (np.linalg.norm(own["array1"], axis=1) > 0.95).all()
    assert mesh.catalogue.cell_count == 32
    corners = grid.vertices.reshape(-1, 3)
    cell = np.linalg.norm(own["centroid"][:, None] - grid.points[corners].mean(axis=1), axis=2).argmin(axis=1)
    assert np.array_equal(own["array0"], arrays["k"][cell])
    assert np.allclose(own["fit0"][:, 0], heights[corners[cell]].mean(axis=1))


def test_an_inner_face_that_was_cut_open_stays_open(comm):
    grid = lm.grid_mesh([2, 2])
    mesh = plant(comm, lambda: lm.build_mesh(grid.points, grid.vertices.reshape(-1, 4), boundaries={"slit": [[1, 4]]}))
    mesh = cut_open(mesh, tagged_faces(mesh), lambda sides: sides >= 0)[0]
    before = totals(mesh)
    assert before[8:].sum() == pytest.approx(5)
    for seed in range(4):
        mesh = split_at_random(mesh, seed).mesh
    mesh = forest.rejoined(*gathered_families(mesh, np.ones(mesh.owned, bool))[:2]).mesh
    check_cells(mesh)
    assert np.allclose(totals(mesh), before)
