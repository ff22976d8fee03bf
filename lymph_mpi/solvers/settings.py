"""The solver choices, and what both back ends have in common."""

from dataclasses import dataclass, field
from typing import Protocol

from lymph_mpi.arrays import Array
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.keys import key
from lymph_mpi.solvers.structure.rows import RowSizes


@dataclass(frozen=True)
class SolverSettings:
    backend: str = key("The library that solves; SciPy needs one rank", "auto", choices=("auto", "petsc", "scipy"))
    linear: str = key("The kind of linear solver", "auto", choices=("auto", "direct", "iterative"))
    rtol: float = key("The relative residual of a linear solve", 1e-10, low=0, high=0.1, above=True)
    nonlinear: str = key(
        "How [nonlinear terms](method.md#nonlinear-terms) are solved",
        "picard",
        choices=("picard", "newton", "semi-implicit", "pointwise"),
        default_in_words='`"picard"`; `"pointwise"` for `reaction-system` and with `time.tolerance`; '
        '`"newton"` without `[time]`',
    )
    tolerance: float = key(
        "The relative change at which a nonlinear iteration stops", 1e-8, low=0, high=0.1, above=True
    )
    max_iterations: int = key("Nonlinear iterations in one step", 1000, low=1)
    relaxation: float = key("The factor on each nonlinear update", 1.0, low=0, high=2, above=True)
    precision: str = key(
        "Of the stored blocks under [leapfrog](waves.md#time-schemes)", "double", choices=("double", "single")
    )
    kernels: str = key(
        'What runs the time loop; `"auto"` [compiles](method.md#compiled-kernels) where that pays',
        "auto",
        choices=("auto", "compiled", "numpy"),
    )


@dataclass
class Experience:
    """What the earlier matrices of a run teach about the next. It holds counts and no times, so that runs repeat."""

    solves: float = 20.0  # that the matrix of a time step serves
    correction: dict[str, float] = field(default_factory=dict)  # by method: iterations taken over those foreseen
    most_iterations: int = 0  # of any solve


@dataclass(frozen=True)
class Task:
    """What a back end is told along with a matrix. `definite` implies symmetric."""

    settings: SolverSettings
    rows: RowSizes
    definite: bool
    repeated: bool
    experience: Experience
    machine: Machine | None = None


class Solver(Protocol):
    """A matrix, handed over to a back end. The attributes describe the last solve.

    `tolerance` is the relative residual that it promises. A `rough` solve need only improve much on its guess.
    """

    method: str
    iterations: int
    tolerance: float

    def __call__(self, vector: Array, guess: Array | None = None, rough: bool = False) -> Array: ...

    def close(self) -> None: ...
