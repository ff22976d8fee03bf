"""The warnings of solids that come out too stiff, each beside a sound case that draws none."""

import numpy as np
import pytest

import lymph_mpi as lm

STEEL = {"medium": "elastic", "young": 210e9, "poisson": 0.3}


def run(**case):
    summary = lm.run({"model": "waves"} | case, quiet=True).summary
    return summary, " ".join(warning["message"] for warning in summary["warnings"])


@pytest.mark.mpi
@pytest.mark.parametrize(("degree", "locks"), [(2, True), (3, False)])
def test_a_plate_warns_where_it_locks(degree, locks):
    """A quarter of a clamped square plate, whose middle sinks by 0.00126 q a⁴ / D."""
    summary, warnings = run(
        mesh={"grid": [4, 4, 1], "box": [[0, 0.25], [0, 0.25], [0, 0.01]]},
        material=[STEEL],
        boundary=[
            {"on": ["left", "front"], "kind": "roller"},
            {"on": ["right", "back"], "kind": "dirichlet"},
            {"on": "top", "kind": "neumann", "value": [0, 0, 1]},
        ],
        space={"degree": degree},
        output={"probes": [[0, 0, 0.005]]},
    )
    error = 1 - summary["probes"]["u"][0][2] / (0.00126 * 0.5**4 * 12 * (1 - 0.3**2) / (210e9 * 0.01**3))
    assert (error > 0.05) == locks == ("Flat cells" in warnings)


@pytest.mark.parametrize(("cells", "locks"), [(4, True), (12, False)])
def test_a_beam_warns_where_its_cells_are_too_long(cells, locks):
    summary, warnings = run(
        mesh={"grid": [cells, 1], "box": [[0, 1], [0, 0.005]]},
        material=[STEEL | {"plane": "stress", "source": [0, 1]}],
        boundary=[{"on": ["left", "right"], "kind": "dirichlet"}],
        output={"probes": [[0.5, 0]]},
    )
    error = 1 - summary["probes"]["u"][0][1] / (12 / (384 * 210e9 * 0.005**2))
    assert (error > 0.05) == locks == ("Flat cells" in warnings)


@pytest.mark.parametrize("value", [[1, 2], ["x/100", "y/50"]], ids=["shifted", "stretched"])
def test_flat_cells_that_do_not_bend_draw_no_warning(value):
    mesh = {"grid": [3, 1], "box": [[0, 1], [0, 0.01]]}
    assert not run(mesh=mesh, material=[STEEL], boundary=[{"on": "all", "kind": "dirichlet", "value": value}])[1]


def test_damping_in_a_static_solid_warns():
    material = STEEL | {"density": 7850, "damping": 2}
    assert "springs" in run(mesh={"grid": [1, 1]}, material=[material], boundary=[{"on": "all", "kind": "roller"}])[1]


@pytest.mark.mpi
@pytest.mark.parametrize(("traction", "grips"), [([0, 0, -1], False), (["-y", "x", -1], True)])
def test_a_round_roller_warns_only_of_sliding_across_its_edges(traction, grips):
    count = 12
    angles = 2 * np.pi * np.arange(count) / count
    disc = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    points = np.vstack([np.column_stack([disc, np.full(len(disc), height)]) for height in (0, 1)])
    triangles = np.column_stack([np.arange(count), np.roll(np.arange(count), -1), np.full(count, count)])
    warnings = run(
        mesh=lm.build_mesh(points, np.hstack([triangles, triangles + len(disc)])),
        material=[STEEL],
        boundary=[{"on": "all", "kind": "roller"}, {"where": "z > 0.99", "kind": "neumann", "value": traction}],
    )[1]
    assert ("curved wall" in warnings) == grips
