"""Images as nodes of formulas. Their arguments are the coordinates, and their payloads do the sampling."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.graph import Expression, apply, postorder, rebuild, variable
from lymph_mpi.expressions.variables import COORDINATES

_THRESHOLDS = ("<", "<=", ">", ">=")


class Sampler(ABC):
    """Equal samplers give the same node."""

    is_nearest: bool  # whether it is constant in each voxel, and so jumps

    @abstractmethod
    def __call__(self, *coordinates: Array) -> Array:
        """The values at these points."""

    @abstractmethod
    def at_nearest(self) -> "Sampler":
        """The same image, without interpolation."""

    @abstractmethod
    def equal_to(self, label: float) -> "Sampler":
        """The image that is 1 in the voxels with this label, and 0 in the others."""

    @abstractmethod
    def bounds(self, *intervals: tuple[Any, Any]) -> tuple[Any, Any]:
        """The least and the largest value in boxes, or wider ones."""


@dataclass(frozen=True)
class _Component:
    index: int

    def __call__(self, values: Array) -> Array:
        return values[self.index]


def sampled(sampler: Sampler, axes: Sequence[int]) -> Expression:
    return Expression("image", tuple(variable(COORDINATES[axis]) for axis in axes), sampler)


def component(image: Expression, index: int) -> Expression:
    """Of an image with several, which is then sampled once for all of them."""
    return Expression("component", (image,), _Component(index))


def samplers_in(formulas: Iterable[Expression]) -> list[Any]:
    return [node.payload for node in postorder(formulas) if node.op == "image"]


def as_labels(root: Expression) -> Expression:
    """With images taken at the nearest voxel, as no label lies between two others. Thresholds keep their sampling."""
    if not samplers_in([root]):
        return root
    new: dict[Expression, Expression] = {}
    for node in postorder([root], lambda node: node.op not in _THRESHOLDS):
        if node.op == "image":
            new[node] = Expression("image", node.args, node.payload.at_nearest())
        elif node.op in _THRESHOLDS or not node.args:
            new[node] = node
        else:
            new[node] = rebuild(node, (new[arg] for arg in node.args))
    return new[root]


def label_test(op: str, left: Expression, right: Expression) -> Expression:
    """A comparison by == or !=. A label's own mask has narrow bounds, which an atlas of many labels has not."""
    for image, label in ((left, right), (right, left)):
        if image.op == "image" and label.op == "constant":
            mask = Expression("image", image.args, image.payload.equal_to(float(label.payload)))
            return apply(">" if op == "==" else "<", mask, 0.5)
    return apply(op, as_labels(left), as_labels(right))
