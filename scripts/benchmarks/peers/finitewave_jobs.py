"""The example cardiac-slab in Finitewave, whose Bueno-Orovio model has the same constants by default."""

from importlib import metadata
from time import perf_counter

import finitewave as fw
import numpy as np
from scipy.interpolate import interpn

_SIZE, _PROBE = np.array([10, 1.1, 0.45]), np.array([9, 1, 0.4])
_ALONG, _ACROSS = 0.0953, 0.0126


class _Stimulus(fw.Stim):
    """A source of any shape during the first millisecond. Finitewave's own are uniform where they act."""

    def __init__(self, source):
        super().__init__(0, 1)
        self._source = source

    def initialize(self, model):
        self.passed = False

    def stimulate(self, model):
        model.u[: len(self._source)] += np.clip(self.duration - model.t, 0, model.dt) * self._source


class _Arrival(fw.Tracker):
    """Ends the run when u passes 0.5 at the probe."""

    def __init__(self, axes):
        super().__init__()
        self._probe = np.minimum(_PROBE, [axis[-2] for axis in axes])  # u is level between the last point and the wall
        first = [np.searchsorted(axis, place) - 1 for axis, place in zip(axes, self._probe, strict=True)]
        self._around = tuple(slice(k, k + 2) for k in first)
        self._axes = [axis[part] for axis, part in zip(axes, self._around, strict=True)]
        self._before, self.time, self.first_step_done = 0.0, None, None

    def initialize(self, model):
        self.model = model

    def _track(self):
        self.first_step_done = self.first_step_done or perf_counter()
        values = self.model.u[self._around]
        now = interpn(self._axes, values, self._probe).item() if values.max() > 0.25 else 0.0
        if now > 0.5 and self.time is None:
            self.time = self.model.t - self.model.dt * (now - 0.5) / (now - self._before)
            self.model.t_max = self.model.t
        self._before = now


def slab(spacing, step):
    started = perf_counter()
    # The outermost points are no tissue, and the walls lie half-way to them.
    axes = [spacing * np.arange(-0.5, count + 1) for count in np.round(_SIZE / spacing)]
    tissue = fw.CardiacTissue([len(axis) for axis in axes])
    tissue.fibers = np.broadcast_to([1.0, 0, 0], (*tissue.mesh.shape, 3)).copy()
    model = fw.BuenoOrovio()
    model.cardiac_tissue = tissue
    model.dr, model.dt, model.t_max = spacing, step, 20
    model.prog_bar = False
    model.stencil = model.select_stencil(tissue)
    model.D_model = _ALONG
    model.stencil.D_ac = _ACROSS / _ALONG

    x, y, z = np.meshgrid(axes[0][axes[0] < 4], *axes[1:], indexing="ij", sparse=True)
    model.stim_sequence = fw.StimSequence()
    model.stim_sequence.add_stim(_Stimulus(np.exp(-(x**2) - (y**2 + z**2) / 0.15) * tissue.mesh[: len(x)]))
    arrival = _Arrival(axes)
    model.tracker_sequence = fw.TrackerSequence()
    model.tracker_sequence.add_tracker(arrival)
    model.run()
    return {
        "version": metadata.version("finitewave"),
        "arrival": arrival.time,
        "points": int(tissue.mesh.sum()),
        "timings": {"solution": perf_counter() - started, "steps": perf_counter() - arrival.first_step_done},
    }
