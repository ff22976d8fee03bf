"""Newmark's schemes and leapfrog, on three coupled media."""

import numpy as np
import pytest
import scipy.linalg
import support
from physics.wave_cases import E2, FLUID, P3, difference, run, three_media, undamped

from lymph_mpi import RunError
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.stepping.state import ACCELERATION, VELOCITY

OPEN = [{"on": "all", "kind": "absorbing"}, {"on": "top", "kind": "dirichlet", "value": ["x*t**2", 0]}]
DRIVEN = three_media(P3 | {"source_w": ["cos(5*t)", "x"]}, fluid=FLUID | {"source": "sin(x + 4*t)"}) | {
    "boundary": OPEN,
    "interface": {"pore_opening": 0.5, "contact": 0.5},
    "point_source": [{"at": [0.1, 0.4], "radius": 0.3, "moment": "sin(3*t)"}],
}
LEAPFROG = {"scheme": "leapfrog"}


def started(case, **time):
    return support.started({"model": "waves", "time": {"end": 1, "step": 1} | time} | case)


def levels(state):
    return [field.coefficients for field in (state.solution, state.levels[VELOCITY], state.levels[ACCELERATION])]


@pytest.mark.mpi
def test_energy_changes_by_the_work_less_the_dissipation(comm):
    with started(DRIVEN, step=0.07) as controller:
        discretisation, step = controller.state.discretisation, 0.07
        stiffness, mass, damping = discretisation.matrices("stiffness", "mass", "damping")
        for k in range(5):
            before, old = controller.state.figures["energy"], controller.state.levels[VELOCITY].coefficients
            support.advance(controller, step)
            u, v = levels(controller.state)[:2]
            mean, load = (old + v) / 2, discretisation.load(TimeAverage((k * step, (k + 1) * step), (0.5, 0.5)))
            energy, lost = comm.sum(u @ (stiffness @ u) + v @ (mass @ v)) / 2, comm.sum(mean @ (damping @ mean))
            assert lost > 0
            assert controller.state.figures["energy"] == pytest.approx(energy, rel=1e-11)
            assert energy - before == pytest.approx(step * (comm.sum(mean @ load) - lost), abs=1e-11 * energy)


@pytest.mark.parametrize(
    ("scheme", "order"), [({}, 2), (LEAPFROG, 2), ({"beta": 1 / 6}, 2), ({"beta": 0.36, "gamma": 0.7}, 1)]
)
def test_order_in_time(scheme, order):
    """Against the matrix exponential of the semi-discrete system."""
    case = three_media() | {"boundary": OPEN[:1], "mesh": {"grid": [2, 2], "box": [[-1, 1], [-1, 1]]}}
    case |= {"space": {"degree": 1}, "interface": {"pore_opening": 0.5}}
    with started(case) as controller:
        a, m, b = (
            k.to_scipy().toarray() for k in controller.state.discretisation.matrices("stiffness", "mass", "damping")
        )
        start = np.concatenate(levels(controller.state)[:2])
    rates = np.block([[0 * m, np.eye(len(m))], [-np.linalg.solve(m, a), -np.linalg.solve(m, b)]])
    exact, errors = scipy.linalg.expm(0.2 * rates) @ start, []
    for steps in (80, 160):
        with started(case, step=0.2 / steps, **scheme) as controller:
            for _ in range(steps):
                support.advance(controller, 0.2 / steps)
            errors.append(np.linalg.norm(controller.state.solution.coefficients - exact[: len(m)]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("scheme", "limit"), [(LEAPFROG, 2), ({"beta": 1 / 6}, 12**0.5)])
@pytest.mark.parametrize("mesh", [{"grid": [4, 4]}, {"voronoi": 40}])
def test_stable_step_against_the_dense_eigenvalue(mesh, scheme, limit):
    with started(DRIVEN | {"mesh": mesh | {"box": [[-1, 1], [-1, 1]]}}, **scheme) as controller:
        a, m = (k.to_scipy().toarray() for k in controller.state.discretisation.matrices("stiffness", "mass"))
        stable = limit / np.sqrt(scipy.linalg.eigvalsh(a, m)[-1])
        assert controller.scheme.stable_step == pytest.approx(stable, rel=5e-3)
        assert 0.9 * stable < 1 / controller.scheme.substeps < stable


@pytest.mark.mpi
def test_substeps_are_short_steps_and_agree_with_the_implicit_scheme():
    long = run(DRIVEN | {"time": {"end": 0.1, "step": 0.05} | LEAPFROG})
    count = long.summary["substeps"]
    assert count > 2
    assert difference(long, run(DRIVEN | {"time": {"end": 0.1, "step": 0.05 / count} | LEAPFROG})) < 1e-10
    explicit, implicit = (run(DRIVEN | {"time": {"end": 0.01, "step": 1e-4} | scheme}) for scheme in (LEAPFROG, {}))
    assert difference(explicit, implicit) < 1e-3


@pytest.mark.mpi
def test_leapfrog_keeps_its_own_energy_across_fluid_solid_interfaces(comm):
    """That is ½ vᵀM v + ½ xₖᵀA xₖ₊₁, with the velocity of the half step between."""
    with started(three_media(undamped(P3), undamped(E2), FLUID | {"density": 200}), **LEAPFROG) as controller:
        stiffness, mass = controller.state.discretisation.matrices("stiffness", "mass")
        energies = []
        for _ in range(3):
            support.advance(controller, 0.2)
            short, (u, v, a) = 0.2 / controller.scheme.substeps, levels(controller.state)
            half = v + short / 2 * a
            energies.append(comm.sum(half @ (mass @ half) + u @ (stiffness @ (u + short * half))) / 2)
    assert energies == pytest.approx([energies[0]] * 3, rel=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [{}, LEAPFROG])
def test_resuming_equals_an_unbroken_run(folder, scheme):
    case = DRIVEN | {"time": {"end": 0.23, "step": 0.05} | scheme, "output": {"formats": []}}
    run(case, folder, overrides={"time.end": 0.1})
    assert difference(run(case), run(case, folder, resume=True)) < 1e-10


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [{}, LEAPFROG])
def test_a_penalty_that_is_too_small_is_reported(scheme):
    with pytest.raises(RunError, match="raise space.penalty"):
        run(DRIVEN | {"space": {"degree": 2, "penalty": 0.05}, "time": {"end": 1e-3, "step": 1e-3} | scheme})


@pytest.mark.parametrize(
    ("solver", "scheme"),
    [
        ({"backend": "scipy"}, {}),
        ({"backend": "scipy"}, LEAPFROG),
        pytest.param({"linear": "direct"}, {}, marks=pytest.mark.mpi),
        pytest.param({"linear": "direct"}, LEAPFROG, marks=pytest.mark.mpi),
        pytest.param({"linear": "iterative"}, {}, marks=pytest.mark.mpi),
    ],
)
def test_si_units_give_the_scaled_solution(solver, scheme):
    def probes(length, speed, density, solver):
        modulus, time = density * speed**2, length / speed
        units = dict.fromkeys(("lambda", "mu", "biot_modulus"), modulus) | {"speed": speed, "damping": 1 / time}
        units |= dict.fromkeys(("density", "solid_density", "fluid_density"), density) | {"resistivity": density / time}
        media = ({key: v * units[key] if key in units else v for key, v in m.items()} for m in (P3, E2, FLUID))
        case = three_media(*media) | {
            "mesh": {"grid": [4, 4], "box": [[-length, length]] * 2},
            "initial": {"u_t": [f"{speed}*exp(-3*(x**2 + y**2)/{length**2})", speed]},
            "boundary": OPEN[:1],
            "time": {"end": 0.4 * time, "step": 0.05 * time} | scheme,
            "solver": solver,
        }
        fields, points = run(case).fields, length * np.array([[-0.3, -0.2], [0.4, -0.1], [0.2, 0.3]])
        scales = {"u": length, "w": length, "phi": length * speed, "pressure": modulus}
        return np.concatenate([fields[name](points).ravel() / scale for name, scale in scales.items()])

    np.testing.assert_allclose(probes(500.0, 2000.0, 2500.0, solver), probes(1, 1, 1, {}), atol=1e-8)
