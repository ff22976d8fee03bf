"""Seeded problems in time, and their solutions by SciPy's integrators on the same mesh."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from support import discretisation_of

import lymph_mpi as lm
from lymph_mpi.kernels.instant import START, TimeAverage
from lymph_mpi.reactions.implicit import Reaction
from lymph_mpi.reactions.kinetics import Interval
from lymph_mpi.reactions.passes import Programs


class Draw(NamedTuple):
    case: dict
    switches: tuple[float, ...] = ()


def _rod(model, length, cells, end, material, **more):
    mesh = {"grid": [cells, 1], "box": [[0, length], [0, length / cells]]}
    common = {"model": model, "mesh": mesh, "space": {"degree": 1, "penalty": "auto"}, "output": {"formats": []}}
    return common | {"material": [material], "time": {"end": end}} | more


def pulse(random, length, time, size):
    start, width = time * random.uniform(0.1, 0.7), time * 10 ** random.uniform(-4, -1)
    shape, switches = f"pulse(t, {start}, {width})", (start, start + width)
    if random.random() < 0.5:
        shape, switches = f"exp(-((t - {start})/{width / 2})^2)", (max(start - 3 * width, 0), start + 3 * width)
    material = {"diffusivity": length**2 / time * 10 ** random.uniform(-2, 0), "reaction": random.uniform(0, 3) / time}
    material["source"] = f"{size / width}*{shape}*exp(-3*x/{length})"
    return Draw(_rod("heat", length, 6, time, material), switches)


def quench(random, length, time, size):
    zero = size * random.choice([0, 10])
    material = {"diffusivity": length**2 / time * 10 ** random.uniform(-1.5, 1.5)}
    wall = {"on": "left", "kind": "dirichlet", "value": zero}
    return Draw(_rod("heat", length, 8, time, material, boundary=[wall], initial={"u": zero + size}))


def front(random, length, time, size):
    growth = random.uniform(3, 8) / time
    rate = f"{growth}*u*(1 - u/{size})" + (f"*4*(u/{size} - 0.1)" if random.random() < 0.5 else "")
    material = {"diffusivity": 0.002 * length**2 * growth, "rate": {"u": rate}}
    initial = {"u": f"{size / 2}*(1 - tanh(12*(x/{length} - 0.2)))"}
    return Draw(_rod("reaction-system", length, 12, time, material, species=["u"], initial=initial))


def kinetics(random, length, time, size):
    fast, slow = 10 ** random.uniform(1, 5) / time, random.uniform(1, 5) / time
    binding = f"{fast}*(a*b/{size} - c)"
    rates = {"a": f"-{binding}", "b": f"-{binding} + {slow}*c", "c": f"{binding} - {slow}*c"}
    material = {"diffusivity": 0.1 * length**2 / time, "rate": rates}
    count = random.integers(1, 4)
    fields = {"species": list("abc"[:count]), "states": list("abc"[count:])}
    initial = {"a": f"{size}*(2 + x/{length})", "b": size}
    return Draw(_rod("reaction-system", length, 1, time, material, initial=initial, **fields))


KINDS = (pulse, quench, front, kinetics)


def draw(seed):
    random = np.random.default_rng(seed)
    units = (10 ** random.uniform([-6, -6, -9], [4, 8, 9])).tolist()
    return KINDS[seed % len(KINDS)](random, *units)


def _reference(drawn):
    """The means of all fields in all cells (fields, cells), as a function of time."""
    discretisation = discretisation_of(drawn.case)
    problem, space, points = discretisation.problem, discretisation.space, discretisation.points
    end = problem.span[1]
    stiffness = discretisation.matrices("stiffness")[0].to_scipy().toarray()
    programs = Programs(problem, None)
    reaction = "species" in drawn.case and Reaction(programs, discretisation)
    given = problem.initial_formulas()
    species, states = discretisation.initial(space, 0.0, given), discretisation.initial_states(0.0, given)
    roots = np.sqrt(space.mesh.measure)
    scale = roots[0]  # which gives coefficients the size of values

    def parts(y):
        return scale * y[: space.size], y[space.size :].reshape(-1, points.count)

    def slopes(t, y, first, last):
        u, w = parts(y)
        times = TimeAverage.at(np.clip(t, first + 1e-13 * end, last - 1e-13 * end))
        force = (0 if reaction else discretisation.load(times)) - stiffness @ u
        if not reaction:
            return force / scale
        stage = reaction.stage(Interval(0.0, times, START), w)
        return np.append((force - stage.vector(u)) / scale, stage.state_rates(u))

    y, pieces = np.append(species.coefficients / scale, states.values if states else []), []
    size = np.abs(y).max() or np.abs(slopes(np.mean(drawn.switches), y, 0, end)).max() * np.ptp(drawn.switches)
    for span in pairwise([0, *drawn.switches, end]):
        options = {"rtol": 1e-7, "atol": 1e-9 * size, "max_step": (span[1] - span[0]) / 20}
        options |= {} if reaction else {"jac": lambda *_: -stiffness}
        found = solve_ivp(slopes, span, y, "LSODA", args=span, dense_output=True, **options)
        y = found.y[:, -1]
        pieces.append((span[1], found.sol))

    def means(time):
        u, w = parts(next(solution for last, solution in pieces if time <= last)(time))
        of_species = u.reshape(len(roots), -1, len(space.ranks))[:, 0].T / roots
        totals = np.add.reduceat(w * points.weights, points.offsets[:-1], axis=-1)[..., points.position_of]
        return np.vstack([of_species, totals / roots**2])

    return means


def errors(drawn, tolerances):
    """For each tolerance, the largest error in a cell's mean at the output times, over its field's range."""
    reference, end, found = _reference(drawn), drawn.case["time"]["end"], []
    for tolerance in tolerances:
        seen = {}

        def keep(_, time, fields, seen=seen):
            seen[time] = [field.by_cell.values[field.by_cell.offsets[:-1]] for field in fields.values()]
            seen[time] /= np.sqrt(next(iter(fields.values())).space.mesh.measure)

        summary = lm.run(drawn.case, overrides={"time.tolerance": tolerance}, callback=keep, quiet=True).summary
        exact = np.array([reference(time) for time in seen])
        is_output = [abs(20 * time / end - round(20 * time / end)) < 1e-9 for time in seen]
        misses = np.abs(np.array(list(seen.values())) - exact)[is_output].max(axis=(0, 2))
        found.append(((misses / np.ptp(exact, axis=(0, 2))).max(), summary["steps"]))
    return np.transpose(found)
