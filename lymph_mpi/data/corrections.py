"""What subdividing adds to a vector that the usual rules have integrated."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.data.pieces import Piece
from lymph_mpi.data.subdivision import Subdivision
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import START, Instant
from lymph_mpi.kernels.materials import Values
from lymph_mpi.space.space import Space


@dataclass
class LoadSubdivisions:
    """What is known of a load's data on one partition, whatever the degrees."""

    adaptive: bool = False  # then the degrees will have risen by the time that moving data come
    steady: Subdivision | None = None  # of the factors in space
    moving: list[Subdivision] | None = None  # of the rest, at a few times
    latest: dict[float, Subdivision] = field(default_factory=dict)  # at the times of a step, which may be repeated
    narrow: dict[int | None, bool] = field(default_factory=dict)  # whether the rule of a top degree misses those


def corrections(
    assembler: Assembler,
    form: Form,
    space: Space,
    without_data: Sequence[Values],
    subdivision: Subdivision,
    at: Instant = START,
) -> list[tuple[Piece, Array]]:
    """The form is linear in its data, which are all zero in these tables. Collective."""
    improvements, found = subdivision.improvements(assembler.batcher), []
    with assembler.visiting(at.with_data_at(subdivision.time)):
        for piece, fine, usual in improvements:
            tables = list(without_data)
            tables[piece.table] = tables[piece.table] | {piece.key: piece.data}
            with assembler.batcher.context.showing(tables=tables):
                gain = assembler.local_vector(form, fine, space) - assembler.local_vector(form, usual, space)
            found.append((piece, gain))
    return found
