"""What the workers measure of lymph_mpi. Every job is collective, and answers on rank 0 only."""

from contextlib import closing
from time import monotonic, perf_counter

import numpy as np

from benchmarks.public_jobs import run  # noqa: F401
from lymph_mpi.doubts import Doubts
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.parallel.communicator import world
from lymph_mpi.parallel.memory import peak_megabytes
from lymph_mpi.running.discretising import check_without_mesh, discretised
from lymph_mpi.running.reporter import Quiet
from lymph_mpi.running.run import execute, read_case
from lymph_mpi.running.stopping import Stopper
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.petsc.matrices import Vectors, scalar_matrix
from lymph_mpi.space.penalty import SAFETY, trace_constants


def _answer(result):
    return result if world().rank == 0 else None


class _Trace(Quiet):
    def __init__(self):
        self.moments, self.megabytes = [], []

    def progress(self, row, total):
        self.moments.append(perf_counter())
        self.megabytes.append(peak_megabytes())


def run_traced(case, overrides, petsc_options=()):
    """The summary, with the time of each step, and rank 0's peak memory at the start and after each step."""
    comm, trace = world(), _Trace()
    case, stopper = read_case(comm, case, overrides), Stopper(comm, monotonic(), None)
    summary = execute(comm, case, None, trace, stopper, petsc_options=petsc_options).summary
    return _answer(summary | {"step_seconds": np.diff(trace.moments).tolist(), "step_megabytes": trace.megabytes})


def _discretised(case, overrides):
    comm = world()
    case = read_case(comm, case, overrides)
    source = check_without_mesh(comm, case)
    world().clock.restart()
    return discretised(comm, case, source, None, Quiet().note, Doubts(comm))[0], LinearAlgebra(comm, case.solver)


def assemble(case, overrides):
    """A steady run up to the hand-over to PETSc. A direct solver would factorise in its first solve."""
    discretisation, algebra = _discretised(case, overrides)
    with closing(algebra):
        (matrix,) = discretisation.matrices("stiffness")
        algebra.solver(matrix, True)
    return _answer({"timings": {phase: world().max(seconds) for phase, seconds in world().clock.seconds().items()}})


def _product(matrix):
    with closing(Vectors(scalar_matrix(matrix))) as product:
        product.argument.setRandom()
        moments = []
        for _ in range(30):
            product.mat.mult(product.argument, product.result)
            moments.append(perf_counter())
        return {"seconds": np.median(np.diff(moments)), "entries": int(product.mat.getInfo()["nz_used"])}


def aij_product(case, overrides):
    """The median time of a product with the stiffness matrix in PETSc's AIJ format."""
    return _answer(_product(_discretised(case, overrides)[0].matrices("stiffness")[0]))


def solve(case, overrides, repeats):
    """A solve from the assembled blocks, with its hand-over, set-up and check; and the product."""
    (discretisation, algebra), seconds = _discretised(case, overrides), []
    (matrix,), load = discretisation.matrices("stiffness"), discretisation.load(TimeAverage.at(0.0))
    for _ in range(repeats):
        started = perf_counter()
        with closing(algebra):
            algebra.solver(matrix, True)(load)
        seconds.append(perf_counter() - started)
    found = {"unknowns": len(load), "iterations": algebra.experience.most_iterations, "seconds": min(seconds)}
    return _answer(found | {"product": _product(matrix)["seconds"]})


def penalties_times_height(case, overrides):
    """Inside and on the boundary, for a peer. The cells of a grid are alike."""
    space = _discretised(case, overrides)[0].space
    one_sided = SAFETY * trace_constants(space, np.arange(space.mesh.count), isotropic=True).mean()
    return [one_sided / 2, one_sided]
