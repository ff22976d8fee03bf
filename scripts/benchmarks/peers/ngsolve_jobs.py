"""Poisson and heat problems in NGSolve.

Each job first does what a user's script would, and then repeats parts of it for their best times. `extra` is the time
of those repeats, which the caller takes off the time from launch to exit.
"""

from time import perf_counter

import ngsolve as ng
import numpy as np

from benchmarks.peers import ngsolve_forms as forms

_LONG = 2.0  # seconds, above which one measurement will do


def _error(space, vector, exact):
    solution = ng.GridFunction(space)
    solution.vec.data = vector
    return ng.Integrate((solution - exact) ** 2, space.mesh, order=2 * space.globalorder + 6) ** 0.5


def _timed(work, *arguments):
    started = perf_counter()
    return work(*arguments), perf_counter() - started


def _best(work, first, repeats):
    return min([first, *(_timed(work)[1] for _ in range(repeats if first < _LONG else 0))])


def poisson(mesh, degree, penalties, repeats):
    grid, compiler = forms.read_mesh(mesh), forms.Compiler()
    exact = ng.sin(7 * ng.x + 1) * ng.cos(9 * ng.y) * (ng.cos(4 * ng.z) if grid.dim == 3 else 1)
    source = compiler((7**2 + 9**2 + 4**2 * (grid.dim == 3)) * exact)
    space = ng.L2(grid, order=degree, dgjumps=True)
    form = forms.stiffness(space, penalties, compiler)

    def assemble():
        ng.L2(grid, order=degree, dgjumps=True)  # a compiled form belongs to its space, so this one is only timed
        return forms.symmetric_matrix(form)

    def load():
        return ng.LinearForm(forms.load(space, penalties, source, exact)).Assemble().vec

    (matrix, assembly), (right, loading) = _timed(assemble), _timed(load)
    solves = {}
    for method in ("Cholesky", *forms.ITERATIVE):

        def solve(method=method):
            return forms.solve(method, matrix, right, space, penalties)

        (solution, iterations), seconds = _timed(solve)
        solves[method] = {"first": seconds, "iterations": iterations, "error": _error(space, solution, exact)}
        if method == "Cholesky":
            done = perf_counter()
        solves[method]["seconds"] = _best(solve, seconds, repeats)
    timings = {"assembly": _best(assemble, assembly, repeats), "load": _best(load, loading, repeats)}
    timings["first system"] = assembly + loading
    facts = {"version": ng.__version__, "compiled": compiler.target, "compiling": compiler.seconds}
    return facts | {"timings": timings, "solves": solves, "extra": perf_counter() - done}


def heat(mesh, degree, penalties, steps, step, repeats, width=0.08):
    """The example heat-layer by backward Euler, with one factorisation.

    Its source is simplified here, which is cheaper than what Diff makes of it.
    """
    grid, compiler, time = forms.read_mesh(mesh), forms.Compiler(), ng.Parameter(0)
    scale = 1 / (1 - np.exp(-1 / width))
    layer = scale * ng.exp((ng.x - time * ng.y) / width)
    exact = ng.exp(scale - layer)
    source = compiler(exact * layer * (ng.y / width - (layer - 1) * (1 + time * time) / width**2))
    exact, space = compiler(exact), ng.L2(grid, order=degree, dgjumps=True)
    form = forms.stiffness(space, penalties, compiler, mass=1 / step)

    def run():
        time.Set(0)
        inverse, mass = forms.symmetric_matrix(form).Inverse(inverse="sparsecholesky"), space.Mass(1)
        load, solution = ng.LinearForm(forms.load(space, penalties, source, exact)), ng.GridFunction(space)
        solution.Set(exact, bonus_intorder=2)
        for number in range(1, steps + 1):
            time.Set(number * step)
            load.Assemble()
            load.vec.data += 1 / step * mass * solution.vec
            solution.vec.data = inverse * load.vec
        return solution

    solution, seconds = _timed(run)
    error, done = _error(space, solution.vec, exact), perf_counter()
    seconds = min([seconds, *(_timed(run)[1] for _ in range(repeats - 1))])
    facts = {"version": ng.__version__, "compiled": compiler.target, "compiling": compiler.seconds}
    return facts | {"timings": {"solution": seconds}, "error": error, "extra": perf_counter() - done}
