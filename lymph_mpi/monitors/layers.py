"""Watch matched layers, which can grow, and say how well a constant Q is met."""

import math
from collections.abc import Callable

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.checks.places import name_of
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import RunError
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.model.wave_medium import WaveMedium
from lymph_mpi.parallel.failure import mark_shared
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.layers import Layers, cells_in
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import Attempt, State

_GROWTH = 30  # of the kinetic energy, beyond all that the energy and the loads can account for
_AUDIBLE = 1e-6  # of the greatest energy; the slow tail of a layer may come and go below this
_LEAST_MODES = 4  # degree times cells across a layer; with fewer it reflects more than a percent
_LOADED = 0.01  # of the largest entry of the load
_LOAD_SAMPLES = 37
_POOR_FIT = 0.3


class LayerGrowth(Monitor):
    """The energy cannot rise but by the work of the loads. `_allowed` is what it could be by now."""

    def __init__(self, frequency: float) -> None:
        self._frequency = frequency
        self._recent = self._allowed = self._greatest = 0.0
        self._is_known = False

    def begin(self, state: State) -> None:
        if not self._is_known:
            self._recent = self._allowed = self._greatest = _energy(state)

    def see(self, attempt: Attempt) -> None:
        state, length = attempt.state, attempt.step.length
        kinetic, energy = state.figures["kinetic_energy"], _energy(state)
        self._allowed += length * max(abs(own.figures["power"]) for own in (attempt.start, state))
        # A pulse of load within one step does work that no sample of the power shows, and growth is never so sudden.
        if energy > 4 * self._recent:
            self._allowed = max(self._allowed, energy)
        if kinetic > _GROWTH * self._allowed and kinetic > _AUDIBLE * self._greatest:
            raise mark_shared(
                RunError(
                    f"The matched layer has become unstable: by t = {state.time:.6g} the energy grows without a load. "
                    "Plates, and some anisotropic rocks, carry backward waves, which any matched layer amplifies. Use "
                    "kind = \"absorbing\" there, with a 'damping' that rises towards that side. Otherwise, check that "
                    "the layer's 'frequency' is not far below that of the waves."
                )
            )
        self._recent = max(energy, self._recent * math.exp(-self._frequency * length))
        self._allowed = min(self._allowed, self._recent)
        self._greatest = max(self._greatest, energy)

    def save(self, state: State) -> Saved:
        return Saved({"layer_energies": [self._recent, self._allowed, self._greatest]})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        self._is_known = "layer_energies" in saved.record and not case_changed
        if self._is_known:
            self._recent, self._allowed, self._greatest = saved.record["layer_energies"]


def _energy(state: State) -> float:
    return state.figures["kinetic_energy"] + abs(state.figures["potential_energy"])


def check_layers(discretisation: Discretisation, layers: Layers, probes: Array) -> None:
    """Warn of what lies in a layer, and of a layer that its cells cannot resolve. Collective."""
    mesh, space, doubts = discretisation.mesh, discretisation.space, discretisation.doubts
    for point in probes[layers.rates(probes.T).any(axis=0)][:1]:
        message = f"The probe at {name_of(point)} lies in a matched layer, where waves die away. Move it out."
        doubts.warn(Kind.INACCURATE, "probe in layer", message)
    owned = slice(mesh.owned)
    for slab, inside in zip(layers.slabs, cells_in(layers.slabs, mesh)[:, owned], strict=True):
        spacing = layers.widths[owned, slab.axis] / space.degrees[owned]
        total, count = mesh.comm.sum(np.array([spacing[inside].sum(), inside.sum()]))
        if slab.thickness * count < _LEAST_MODES * total * (1 - 1e-6):
            message = (
                f"The matched layer from {COORDINATES[slab.axis]} = {slab.start:.6g} is too thin for its cells, and "
                f"will reflect. Give it a thickness of {2 * _LEAST_MODES * total / count:.2g}, or a higher degree."
            )
            doubts.warn(Kind.UNRESOLVED, "thin layer", message)
    _check_loads(discretisation, layers)


def _check_loads(discretisation: Discretisation, layers: Layers) -> None:
    mesh, space = discretisation.mesh, discretisation.space
    largest = np.zeros(space.size)
    for time in np.linspace(*discretisation.problem.span, _LOAD_SAMPLES + 2)[1:-1]:
        np.maximum(largest, np.abs(discretisation.load(TimeAverage.at(float(time)))), out=largest)
    by_cell = np.maximum.reduceat(largest, space.offsets[: mesh.owned]) if mesh.owned else largest
    centres = mesh.centroid[: mesh.owned]
    loaded = (by_cell > _LOADED * mesh.comm.max(float(by_cell.max(initial=0)))) & layers.rates(centres.T).any(axis=0)
    message = None
    for point in centres[loaded][:1]:
        message = (
            f"A source or a boundary value acts in a matched layer, as near {name_of(point)}, and is distorted there. "
            'Keep it out of the layer. For an incoming plane wave, join the sides with mesh.periodic = ["x"].'
        )
    discretisation.doubts.warn(Kind.INACCURATE, "load in layer", message)


def check_attenuation(discretisation: Discretisation, note: Callable[[str], None]) -> None:
    """Say how well Q is met, for its least and its greatest value at the centroids. Collective."""
    assembler, mesh, materials = discretisation.assembler, discretisation.mesh, discretisation.binding.materials
    for number, (name, medium) in enumerate(discretisation.problem.media.items()):
        if not (isinstance(medium, WaveMedium) and (attenuation := medium.attenuation)):
            continue
        losses = [np.zeros(0)]
        with assembler.visiting():
            own = np.flatnonzero(discretisation.space.medium[: mesh.owned] == number)
            for material in np.unique(materials.of_cell[own]):
                for batch in assembler.batcher.whole_cells(own[materials.of_cell[own] == material]):
                    losses += [1 / batch[key].ravel() for key in medium.qualities if batch.has(key)]
        every = np.concatenate(losses)
        most, least = mesh.comm.max(np.array([every.max(initial=0), -every.min(initial=np.inf)])) * [1, -1]
        if not most:
            continue
        misfit = max(attenuation.misfit(1 / most), attenuation.misfit(1 / least))
        low, high = attenuation.band
        text = f"In the {name} medium, Q is constant to {misfit:.0%} from the frequency {low:g} to {high:g}"
        note(f"{text}, with {len(attenuation.rates)} standard linear solids.")
        if misfit > _POOR_FIT:
            message = f"{text}, which is poor. Narrow attenuation.band to the frequencies that matter."
            discretisation.doubts.warn(Kind.INACCURATE, f"fit of {name}", message)
