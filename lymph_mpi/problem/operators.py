"""The matrices of a problem's forms, for each group of fields that they couple, and what is kept of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.bilinear import AssembledForm, UpdatableForm
from lymph_mpi.assembly.nested import NestedForm
from lymph_mpi.assembly.operator import LinearOperator, Terms
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.errors import InputError
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.space.space import Space


class Group:
    """Fields whose linear terms involve no others, with their `forms`. It outlives changes of degree.

    All methods are collective.
    """

    def __init__(self, media: Sequence[Mapping[str, int]], forms: Mapping[str, Form]) -> None:
        self.media, self.forms = media, forms
        self._kept: dict[str, AssembledForm] = {}
        self._nested: dict[str, NestedForm] = {}
        self._nested_before: dict[str, NestedForm] = {}  # on an earlier partition

    def moved(self) -> "Group":
        """For another partition of the same cells."""
        moved = Group(self.media, self.forms)
        moved._nested_before = self._nested_before | self._nested
        return moved

    def space(self, whole: Space) -> Space:
        return whole if list(whole.media) == list(self.media) else whole.with_fields(self.media)

    def _assembler(self, whole: Assembler) -> Assembler:
        space = self.space(whole.space)
        return whole if space is whole.space else Assembler(space, whole.materials, whole.method, whole.penalty)

    def assembled(self, names: Sequence[str], whole: Assembler, at: Instant, keep: bool, update: bool) -> list[Terms]:
        """With `keep` they serve again. With `update`, also at other degrees, where only what they touch is redone."""
        assembler = self._assembler(whole)
        space = assembler.space
        if self._kept and update:
            changed = next(iter(self._kept.values())).matrix.space.degrees != space.degrees
            if space.comm.any(changed.any()):
                assembler.fill(list(self._kept.values()), changed)
        kind = UpdatableForm if update else AssembledForm
        missing = {name: kind(self.forms[name], space) for name in names if name not in self._kept}
        if missing and space.comm.any(assembler.fill(list(missing.values()), at=at).time):
            raise InputError("A matrix kernel reads t. Give it a parameter that is a formula in t instead.")
        found = self._kept | missing
        self._kept = found if keep else {}
        return [((1.0, found[name].matrix.on(space)),) for name in names]

    def restricted(
        self, names: Sequence[str], top: Assembler, whole: Space, shares: Array, machine: Machine | None = None
    ) -> list[Terms]:
        """From one assembly at the `top` degrees. `shares` (pairs,) are of their penalty."""
        for name in names:
            if name not in self._nested:
                earlier = self._nested_before.pop(name, None)
                self._nested[name] = NestedForm(self._assembler(top), self.forms[name], earlier)
        return [self._nested[name].restricted(self.space(whole), shares, machine) for name in names]

    def capacities(self, batch: Any, whole: Space) -> Array:
        """(fields, items), of scalar fields at one point of each item."""
        coupling, jets = self.forms["mass"].coefficients("cell", batch, self.space(whole), 2)
        assert coupling is not None
        return np.einsum("aa...->a...", coupling[::jets, ::jets])[..., 0]


def operators_of(space: Space, by_group: Sequence[Sequence[Terms]]) -> list[LinearOperator]:
    """From the terms of some forms for each group."""
    return [LinearOperator(space, groups) for groups in zip(*by_group, strict=True)]
