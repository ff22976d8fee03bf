"""The choices of the discretisation other than the degree."""

from dataclasses import dataclass

from lymph_mpi.keys import key

USUAL_PENALTY = 10.0


@dataclass(frozen=True)
class Method:
    """A `penalty` of None is the computed one."""

    penalty: float | None = key(
        'The factor of the interior penalty, or `"auto"` for the [computed one](method.md#the-penalty), which is more '
        "accurate and faster",
        USUAL_PENALTY,
        low=0,
        above=True,
        default_in_words='10 in 2D; `"auto"` in 3D, for systems and with [newer methods](method.md#the-penalty)',
    )
    penalty_rule: str = key("How the two sides of a face set a given penalty", "max", choices=("max", "mean"))
    quadrature: str = key(
        "How [cells are integrated](method.md#integration)", "auto", choices=("auto", "free", "subtriangles")
    )
    extra_points: int = key("Gauss points per direction beyond degree + 1, for data", 1, low=0, high=30)
    data_error: float = 5e-3  # of the data's total size: if the usual rule misses by more, patches are subdivided

    @property
    def may_be_too_small(self) -> bool:
        """Whether the penalty can be to blame for an indefinite matrix."""
        return self.penalty is not None and self.penalty < USUAL_PENALTY
