"""The [output] section."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lymph_mpi.keys import key

FORMATS = ("vtu", "png", "csv")
SNAPSHOTS = 20  # of a run, by default


@dataclass(frozen=True)
class OutputSettings:
    every: int = key(
        "Steps between snapshots. 0 keeps only the last state, and is the default with `formats = []`",
        0,
        low=0,
        default_in_words="a twentieth of the steps, if `time.step` fixes them",
    )
    interval: float | None = key(
        "The time between snapshots. Steps that follow a tolerance land on them, and of fixed ones the next is taken",
        None,
        low=0,
        above=True,
        default_in_words="a twentieth of the run, if `time.step` does not fix the steps",
    )
    probes: Sequence[Any] = key(
        "Points `[x, y]` or `[x, y, z]`, or a table of named ones. On a face, the cell with the lowest number answers",
        (),
    )
    formats: Sequence[str] = key(
        'Any of `"vtu"`, `"png"` and `"csv"`. Each brings the CSV histories. `[]` leaves snapshots and the summary',
        ("vtu", "png"),
    )
    derived: Sequence[str] = key("Further fields, such as the stress; see [measures](measures.md)", ())
    peaks: Sequence[str] = key("Fields whose largest length so far is kept; see [peak maps](seismic.md#peak-maps)", ())
    arrival: Mapping[str, Any] | None = key(
        "A level for each field, as in `{ u = 0.5 }`, to record when it is first passed; see [output](output.md)", None
    )
    beats: Any = key("`{ field, rises, falls, count = 1 }`, for the times of [beats](output.md#beats)", None)
