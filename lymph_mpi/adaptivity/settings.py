"""The keys of [adapt]."""

from collections.abc import Callable
from dataclasses import dataclass

from lymph_mpi.arrays import Array
from lymph_mpi.keys import key
from lymph_mpi.space.space import MAX_DEGREE


@dataclass(frozen=True)
class AdaptSettings:
    max_degree: int = key(
        "The highest degree, up to 16, or 8 in 3D. The lowest is 1",
        low=1,
        high=MAX_DEGREE,
        default_in_words="required, but [not with `refine`](refinement.md)",
    )
    tolerance: float | None = key(
        "The wanted estimate of the dG error, in the solution's own units", None, low=1e-100, high=1e100
    )
    relative_tolerance: float | None = key(
        "The same, as a share of the solution's own dG norm", None, low=1e-14, high=1
    )
    refine: bool = key("Whether cells may [split and rejoin](refinement.md), under a tolerance", False)
    max_unknowns: int | None = key(
        "Where refinement stops, with a warning", None, low=1, high=1e15, default_in_words="what the memory allows"
    )
    degree_rule: Callable[[Array], Array] | None = key(
        "A formula in `ratio` and `max_degree`, or a callable of the ratios. Not with `tolerance`",
        None,
        default_in_words="see below",
    )
    every: int = key(
        "Steps between groups of cycles. It decides how soon degrees fall; they rise whenever they must", 10, low=1
    )
    iterations: int = key(
        "The most cycles in a group",
        1,
        low=1,
        default_in_words="1 in time; steady 10, or 30 with `tolerance`; 300 with `refine`",
    )
    slack: float = key(
        "In time, how much gain a change of degrees waits for. From 0 to 1",
        0.1,
        low=0,
        high=1,
        default_in_words="0.1, or 0 with `degree_rule`",
    )
    skip_tolerance: float | None = key(
        "The change in a cell below which its residual indicator is reused. A given value is absolute",
        None,
        low=0,
        high=1e100,
        default_in_words="1e-6 of each field's size",
    )
    rebalance: float = key(
        "The largest rank's cost over the mean, above which cells move. `false` never moves them", 1.1, low=1
    )
    enabled: bool = key("`--set adapt.enabled=false` gives a run at `space.degree`, for comparison", True)
    accuracy: float | None = None  # of the run, in place of the tolerances
    by_spectrum: bool = False  # whether `refinement` is the judge, which also copes with degrees alone
