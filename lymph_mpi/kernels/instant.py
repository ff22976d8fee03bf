"""When a pass takes the data and the coefficients, and at which solution."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from lymph_mpi.space.field import Field


@dataclass(frozen=True)
class TimeAverage:
    """Times, with weights that add up to one. It is `rough` if they give the mean of data that jump or turn sharply."""

    times: tuple[float, ...]
    weights: tuple[float, ...] = (1.0,)
    rough: bool = False

    @classmethod
    def of(cls, weights: Mapping[float, float], rough: bool = False) -> "TimeAverage":
        used = {time: weight for time, weight in weights.items() if weight}
        return cls(tuple(used), tuple(used.values()), rough)

    @classmethod
    def at(cls, time: float) -> "TimeAverage":
        return cls((time,))

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return zip(self.times, self.weights, strict=True)

    @property
    def middle(self) -> float:
        return sum(time * weight for time, weight in self)

    def and_then(self, later: "TimeAverage", share: float) -> "TimeAverage":
        """Over two intervals, of which the later one has this share."""
        weights = {time: (1 - share) * weight for time, weight in self}
        for time, weight in later:
            weights[time] = weights.get(time, 0.0) + share * weight
        return TimeAverage.of(weights, self.rough or later.rough)


@dataclass(frozen=True)
class Instant:
    """`solution` is what formulas mean by the names of fields. A step takes its data at several times, but its
    coefficients at one, or as one mean: `coefficient_times`, which is by default `time`.
    """

    time: float = 0.0
    solution: tuple[Field, ...] = ()
    coefficient_times: TimeAverage | None = None

    @property
    def for_coefficients(self) -> TimeAverage:
        return self.coefficient_times or TimeAverage.at(self.time)

    def with_data_at(self, time: float) -> "Instant":
        return Instant(time, self.solution, self.for_coefficients)


START = Instant()  # for passes in which nothing changes
