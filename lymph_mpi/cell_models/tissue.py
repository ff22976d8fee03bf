"""A reaction system whose species V and whose states come from a cell model."""

from collections.abc import Sequence
from typing import Any

from lymph_mpi.cell_models.equations import POTENTIAL, CellModel
from lymph_mpi.model.parameters import Parameter
from lymph_mpi.physics.system import ReactionSystem


class Tissue(ReactionSystem):
    """`names` are those of the cell's states. The case may list further `species` and `states` of its own."""

    keeps_sign = False

    def __init__(self, cell: CellModel, names: Sequence[str], species: Sequence[str], states: Sequence[str]) -> None:
        self.cell = cell
        self.cell_fields = names
        super().__init__(species if POTENTIAL in species else [POTENTIAL, *species], [*self.cell_fields[1:], *states])
        self.cell_keys = {name: f"parameters.{name}" for name in cell.parameter_names}
        self.parameters = {
            **self.parameters,
            **dict.fromkeys(self.cell_keys.values(), Parameter(None, uses_solution=True)),
        }
        self.hidden_fields = tuple(name for number, name in enumerate(self.cell_fields) if number not in cell.shown)

    def derive(self, given: dict[str, Any]) -> dict[str, Any]:
        replaced = {name: given[key] for name, key in self.cell_keys.items() if key in given}
        own = zip(self.cell_fields, self.cell.formulas(self.cell_fields, replaced).rates, strict=True)
        # The file gives the time derivatives themselves, so a capacity must not slow the cell down.
        rates = {f"rate.{name}": given[f"capacity.{name}"] * rate + given[f"rate.{name}"] for name, rate in own}
        return rates | super().derive(given | rates)
