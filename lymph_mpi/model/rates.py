"""The pointwise terms of any model as one vector of rates, with its derivatives."""

from collections.abc import Sequence
from typing import Any

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.calculus import difference_step
from lymph_mpi.kernels.arguments import Cell
from lymph_mpi.model.model import Model


def reacts(model: Model[Any]) -> bool:
    return model.defines("reaction") or model.defines("rates") or bool(model.local_fields)


class Rates:
    """Values and rates are listed by `names`: the fields, then the local fields. Rates are on the right-hand side."""

    def __init__(self, model: Model[Any]) -> None:
        self.model, self.names, self.count = model, (*model.fields, *model.local_fields), len(model.fields)

    def __call__(self, values: Sequence[Array], cell: Cell) -> list[Any]:
        model, named = self.model, dict(zip(self.names, values, strict=True))
        if model.defines("rates"):
            rates = model.rates(named, cell)
            if unknown := rates.keys() - named.keys():
                raise InputError(f"The rates of {model.name} name '{min(unknown)}', which is no field. Correct them.")
            return [rates.get(name, 0.0) for name in self.names]
        local = zip(values[self.count :], self.local_equations(values, cell), strict=True)
        return self.of_fields(values, cell) + [gain - decay * w for w, (gain, decay) in local]

    def one(self, position: int, values: Sequence[Array], cell: Cell) -> Any:
        """A model with a formula for each rate need not compute the others."""
        key = f"whole rate.{self.names[position]}"
        if cell.has(key):
            return cell.formula(key, **dict(zip(self.names, values, strict=True)))
        return self(values, cell)[position]

    def of_fields(self, values: Sequence[Array], cell: Cell) -> list[Any]:
        """Without those of the local fields."""
        model = self.model
        if model.defines("rates"):
            return self(values, cell)[: self.count]
        u, local = self._split(values)
        terms = model.reaction(u, cell, **local)
        if terms is None or isinstance(terms, dict):
            terms = [(terms or {}).get(name, 0.0) for name in model.fields]
        elif self.count == 1:
            terms = [terms]
        elif not isinstance(terms, list | tuple) or len(terms) != self.count:
            raise InputError(f"The reaction of {model.name} must give a term for each field. Return a dict by field.")
        return [-term for term in terms]

    def local_equations(self, values: Sequence[Array], cell: Cell) -> list[tuple[Array, Array]]:
        """Of a model without `rates`."""
        u, _ = self._split(values)
        equations = self.model.local_equations(u, cell)
        return [equations[name] for name in self.model.local_fields]

    def _split(self, values: Sequence[Array]) -> tuple[Any, dict[str, Array]]:
        u = values[0] if self.count == 1 else tuple(values[: self.count])
        return u, dict(zip(self.model.local_fields, values[self.count :], strict=True))

    def slopes(self, values: Sequence[Array], cell: Cell) -> dict[tuple[int, int], Array]:
        """The derivatives (of, by), by position in `names`. Those that are left out are zero."""
        given = self.model.rate_slopes(dict(zip(self.names, values, strict=True)), cell)
        if given is not None:
            return {(self.names.index(of), self.names.index(by)): slope for (of, by), slope in given.items()}
        slopes: dict[tuple[int, int], Array] = {}
        own_slope = self.count == 1 and self.model.defines("reaction")
        for by, value in enumerate(values if len(values) > 1 or not own_slope else ()):
            step = difference_step(value)
            ahead, behind = (self([*values[:by], value + s, *values[by + 1 :]], cell) for s in (step, -step))
            slopes |= {(of, by): (a - b) / (2 * step) for of, (a, b) in enumerate(zip(ahead, behind, strict=True))}
        if own_slope:
            u, local = self._split(values)
            slopes[0, 0] = -self.model.reaction_slope(u, cell, **local)
        return slopes
