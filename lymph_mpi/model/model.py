"""A physics: what it declares, beside the kernels that it inherits."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from lymph_mpi.arrays import Array
from lymph_mpi.kernels.arguments import Cell, Side
from lymph_mpi.model.derived import Derived
from lymph_mpi.model.parameters import Condition, Parameter
from lymph_mpi.model.reactions import PointwiseTerms
from lymph_mpi.model.terms import LinearTerms, Unknown


class Fineness(NamedTuple):
    """How well a batch of cells resolves, as arrays for kernels."""

    degree: Array  # the highest that each cell may get
    size: Array  # its diameter, as a share of the mesh's extent
    on_axes: Array  # whether all its faces are at right angles to coordinate axes


class Model(LinearTerms[Unknown], PointwiseTerms):
    """The weak form  mass(∂ₜⁿu, v) + damping(∂ₜu, v) + stiffness(u, v) + (reaction(u) - rates(u), v) = load(v)."""

    # The unknowns.

    fields: Mapping[str, int] = {"u": 0}  # name -> tensor rank
    local_fields: tuple[str, ...] = ()  # scalars without space derivatives
    time_derivatives = 1
    can_be_steady = True

    @property
    def name(self) -> str:
        return type(self).__name__

    # The input.

    parameters: Mapping[str, Parameter] = {"source": Parameter(0, load=True)}
    sources: Mapping[str, str] = {"u": "source"}  # field -> the load that is derived from an exact solution
    conditions: Mapping[str, Condition] = {
        "dirichlet": Condition({"u": (0,)}, essential=True),
        "neumann": Condition({"u": (0,)}),
    }

    conditions_by_field = False  # whether each field may have its own condition, which kernels read as "kind.NAME"

    def derive(self, given: dict[str, Any]) -> dict[str, Any]:
        """Further parameters, by arithmetic on the formulas of those given. `given["x"]` holds the coordinates."""
        return {}

    def check(self, cell: Cell) -> None:
        """Call `cell.refuse(wrong, fault)` where parameters do not go together."""

    def boundary_data(self, u: Mapping[str, Array], flux: Mapping[str, Array], face: Side) -> dict[str, Array]:
        """The boundary values of an exact solution u, whose outward flux is `flux`; both by field."""
        return {name: u[name] if face.kind == "dirichlet" else flux[name] for name in self.fields}

    # What the method may rely on, and where it is weak.

    keeps_sign = False  # whether data >= 0 give fields >= 0, unless a reaction consumes at 0

    def is_laplacian(self, given: Mapping[str, Any]) -> bool:
        """Whether each flux in this material is a scalar times a gradient, which allows a smaller computed penalty."""
        return False

    def norm_kernels(self) -> "Model[Any]":
        """Whose stiffness kernels give the dG norm of an error. They must not have terms of either sign."""
        return self

    def destabilises(self, face: Side) -> bool:
        """Whether the condition on these boundary faces lets the solution grow, whatever the penalty."""
        return False

    def weak_spots(self, cell: Cell, fineness: Fineness) -> Iterator[tuple[Array, str, str]]:
        """Where results are known to be inaccurate, each with its cause and remedy. They become warnings."""
        return iter(())

    # The output.

    output_fields: tuple[str, ...] = ()
    oscillates = False  # pictures then centre their colours on zero, and draw the probes as seismograms
    hidden_fields: tuple[str, ...] = ()  # those that pictures show only on request
    probed_fields: tuple[str, ...] = ()  # those in the picture of the probes, if not all that are shown
    damped_fields: tuple[str, ...] = ()  # those whose damping belongs to the energy norm of the error

    def outputs(self, u: Unknown, rate: Unknown, cell: Cell) -> dict[str, Array]:
        """Scalars for the output, named in `output_fields`, from the solution and its time derivative."""
        return {}

    def derived_fields(self, dimension: int) -> Mapping[str, Derived]:
        """Those that output.derived and measures may name."""
        return {}

    # Several media.

    def media(self) -> dict[str, "Model[Any]"]:
        """A model of several media gives one model for each."""
        return {self.name: self}

    def coupling(self, plus: "Model[Any]", minus: "Model[Any]") -> "Model[Any]":
        """Whose interior kernels hold between two different media, in the order of `media`."""
        raise NotImplementedError

    def defines(self, kernel: str) -> bool:
        """Whether the kernel can add anything."""
        return kernel in ("mass", "load") or getattr(type(self), kernel) is not getattr(Model, kernel)
