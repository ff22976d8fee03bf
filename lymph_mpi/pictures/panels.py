"""A figure with a tile for each quantity of a snapshot. The parts of one field share their colours."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from lymph_mpi.arrays import Array
from lymph_mpi.output.snapshot import Snapshot, catalogue_of, passages_of, record_of
from lymph_mpi.pictures.layout import Layout, painted
from lymph_mpi.pictures.raster import LABELS, Outlook, Quantity, Raster
from lymph_mpi.views.colours import Colours, Limits, decade_colours, extremes, field_colours, label_colours

_KEPT = 200_000_000  # bytes of sampled frames; the rest are sampled again


def _is_label(quantity: Quantity) -> bool:
    return quantity.field is None and quantity.name in LABELS


def _family(quantity: Quantity) -> str:
    """In 2D, a tensor's entry across the plane is a field of its own."""
    return (quantity.field or "").removesuffix("_zz")


def _spread(quantity: Quantity, parts: Sequence[Array]) -> Array:
    """The values that decide the colours: all labels, or else the extremes. Spreads can be spread again."""
    values = np.concatenate([part.ravel() for part in parts])
    if _is_label(quantity):
        return np.unique(values[np.isfinite(values)])
    return extremes(values if quantity.field else values[values > 0])


def _saturating(spreads: Sequence[Array], length: bool) -> Limits:
    """A wave is far stronger at its source than later on, so the brightest frames may saturate."""
    peaks = [np.abs(seen).max() for seen in spreads if seen.any()]
    if not peaks:
        return None
    peak = float(np.quantile(peaks, 0.6, method="higher"))
    return (0 if length else -peak), peak


class Panels:
    """For some snapshots of one run, with one range of colours. `limits` replace that range, except for labels."""

    def __init__(
        self,
        snapshots: Sequence[Snapshot],
        quantities: Sequence[Quantity],
        limits: Limits,
        outlook: Outlook,
        film: bool = False,
    ) -> None:
        record = record_of(snapshots[-1])
        self._snapshots, self._quantities, self._times = snapshots, quantities, passages_of(snapshots[-1])
        self._oscillates, self._ranks = record["display"]["oscillates"], snapshots[-1].fields
        self._peaks = record.get("peaks", {})
        self._maps = {*self._times, *self._peaks, *record.get("durations", ())}  # of the whole run so far
        norms = [*record.get("norms", ()), *self._peaks]
        self._raster = raster = Raster(snapshots[len(snapshots) // 2], quantities, outlook)
        self._layout = Layout(raster.views, len(quantities))
        self.figure, self._kept = self._layout.figure, list[list[list[Array]]]()
        self._remeshes = len({catalogue_of(snapshot).fingerprint for snapshot in snapshots}) > 1
        spreads = []
        for count, snapshot in enumerate(snapshots, 1):
            images = raster.sample(snapshot)
            spreads.append(list(map(_spread, quantities, images)))
            fits = count * sum(image.nbytes for own in images for image in own) < _KEPT
            self._kept.append(images if fits and not self._remeshes else [])
        self._lights = [view.light() for view in raster.views]
        self.shaded = any(light is not None for light in self._lights)
        self._tiles: list[tuple[Colours, list[Any]]] = []
        self._contours: list[Any] = []
        for tile, quantity in enumerate(quantities):
            kin = [k for k, q in enumerate(quantities) if k == tile or (q.field and _family(q) == _family(quantity))]
            by_frame = [_spread(quantity, [frame[k] for k in kin]) for frame in spreads]
            length = all(quantities[k].component is None or quantities[k].field in norms for k in kin)
            ends = limits or (_saturating(by_frame, length) if film and self._is_wave(quantity) else None)
            self._add_tile(quantity, _spread(quantity, by_frame), ends, length)

    def _is_wave(self, quantity: Quantity) -> bool:
        return self._oscillates and quantity.field is not None and quantity.field not in self._maps

    def _add_tile(self, quantity: Quantity, seen: Array, limits: Limits, length: bool) -> None:
        tile, discrete, wave = len(self._tiles), _is_label(quantity) and len(seen) > 0, self._is_wave(quantity)
        if quantity.field:
            colours = field_colours(
                seen, limits, wave or (self._ranks.get(_family(quantity), 0) > 0 and not length), length
            )
        else:
            colours = label_colours(seen, quantity.name == "degree") if discrete else decade_colours(seen, limits)
        name = f"|{quantity.name}|" if quantity.field and quantity.component is None else quantity.name
        edges = ("0", 0.4) if discrete else ("0.5", 0.2 if wave or quantity.field in self._times else 0.55)
        self._tiles.append((colours, [self._layout.panel(tile, k, name, edges) for k in range(len(self._lights))]))
        norm = colours.norm
        beyond = int(seen.min(initial=np.inf) < norm.vmin) + 2 * int(seen.max(initial=-np.inf) > norm.vmax)
        bar = self.figure.colorbar(
            ScalarMappable(norm, colours.cmap), self._layout.bar(tile), extend=("neither", "min", "max", "both")[beyond]
        )
        if discrete:
            shown = slice(None, None, math.ceil(len(seen) * 14 / self._layout.rows))
            middles = (norm.boundaries[1:] + norm.boundaries[:-1]) / 2  # type: ignore[attr-defined]
            bar.set_ticks(middles[shown], labels=[f"{label:.0f}" for label in seen[shown]])
            bar.minorticks_off()
        elif not isinstance(norm, LogNorm):
            bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
            bar.ax.yaxis.set_offset_position("left")
        if quantity.field in self._times:
            bar.ax.hlines(_isochrones(colours), 0, 1, color="white", linewidth=0.8)

    def frames(self) -> Iterator[Snapshot]:
        """Shows each snapshot in the figure, and yields it."""
        for snapshot, kept in zip(self._snapshots, self._kept, strict=True):
            self._show(snapshot, kept or self._raster.sample(snapshot))
            yield snapshot

    def _show(self, snapshot: Snapshot, images: Sequence[Sequence[Array]]) -> None:
        moment = f", t = {snapshot.time:.6g}" if "time" in snapshot.case else ""
        cells = snapshot.mesh["cells"]
        self._layout.heading.set_text(f"{snapshot.model}, {cells:,} cell{'s' * (cells > 1)}{moment}")
        if self._remeshes:
            self._lights = [view.light() for view in self._raster.views]
            for view in self._raster.views:
                view.redraw()
        while self._contours:
            self._contours.pop().remove()
        for quantity, (colours, artists), own in zip(self._quantities, self._tiles, images, strict=True):
            for artist, image, inside, light in zip(artists, own, self._raster.inside, self._lights, strict=True):
                values = np.maximum(image, np.finfo(float).tiny) if isinstance(colours.norm, LogNorm) else image
                shades = colours.cmap(colours.norm(np.ma.masked_invalid(values)), bytes=True)
                artist.set_data(painted(np.asarray(shades), inside, light))
                if quantity.field in self._times and len(ends := extremes(image)) and min(image.shape) > 1:
                    levels = [level for level in _isochrones(colours) if ends[0] < level < ends[1]]
                    style = {"origin": "lower", "extent": artist.get_extent(), "colors": "white", "linewidths": 0.8}
                    self._contours += [artist.axes.contour(image, levels, linestyles="-", **style)] if levels else []


def _isochrones(colours: Colours) -> list[float]:
    low, high = np.array([colours.norm.vmin, colours.norm.vmax], dtype=float)
    slack = 0.01 * (high - low)
    return [t for t in MaxNLocator(14, steps=[1, 2, 5, 10]).tick_values(low, high) if low + slack < t < high - slack]
