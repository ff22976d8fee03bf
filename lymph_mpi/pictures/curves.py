"""Pictures of a run's figures over time, its probes and seismograms, and of errors under refinement."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, NullLocator

from lymph_mpi.arrays import Array
from lymph_mpi.output.history import MEASURE
from lymph_mpi.output.traces import components_of, traces_of
from lymph_mpi.pictures.figures import new_figure, save_figure

_MOST_LABELS = 12


def _abscissa(table: Mapping[str, Array]) -> tuple[str, Array]:
    return ("time", table["time"]) if np.ptp(table["time"]) > 0 else ("cycle", table["step"])


def _charts(titles: Sequence[str], label: str, height: float = 3.0) -> tuple[Any, list[Any]]:
    """A figure with an empty chart for each title."""
    across = 2 if len(titles) == 4 else min(len(titles), 3)
    down, width = math.ceil(len(titles) / across), 5.0 * across + 2 * (across == 1)
    figure = new_figure(width, height * down)
    margins = {"left": 0.9 / width, "right": 1 - 0.25 / width, "bottom": 0.55 / height / down}
    margins |= {"top": 1 - 0.4 / height / down, "wspace": 0.25, "hspace": 0.95 / (height - 0.95)}
    grid = figure.add_gridspec(down, across, **margins)
    charts = [figure.add_subplot(grid[k]) for k in range(len(titles))]
    for axes, title in zip(charts, titles, strict=True):
        axes.set_title(title, y=1, parse_math=False)
        axes.set(xlabel=label, xmargin=0)
        axes.tick_params(labelsize="small")
        axes.ticklabel_format(axis="y", scilimits=(-3, 5))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=label == "cycle", steps=[1, 2, 5, 10]))
        axes.locator_params(axis="y", nbins=5)
        axes.grid(color="0.92")
    return figure, charts


def _plot(axes: Any, x: Array, curves: Mapping[str, Array]) -> None:
    lines = [
        axes.plot(x, y, marker="o" if len(x) < 25 else "", markersize=3, linewidth=1.2)[0] for y in curves.values()
    ]
    low, high = axes.get_ylim()
    if high - low < 1e-9 * abs(high):  # a conserved quantity, whose round-off should not show
        axes.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))
    if len(lines) <= _MOST_LABELS and list(curves) != [axes.get_title()]:
        for text in axes.legend(lines, list(curves), fontsize="small").get_texts():
            text.set_parse_math(False)


def draw_curves(label: str, x: Array, curves: Mapping[str, Array], path: Path) -> None:
    """A chart for each curve, under its name."""
    figure, charts = _charts(list(curves), label)
    for axes, (name, y) in zip(charts, curves.items(), strict=True):
        axes.set(xmargin=0.03)  # or an upstroke at the start would hide behind the axis
        _plot(axes, x, {name: y})
    save_figure(figure, path)


def draw_history(table: Mapping[str, Array], path: Path) -> None:
    """A chart for each measure, for the energy or else each integral, and for the figures of the work that change."""
    label, x = _abscissa(table)
    grouped: dict[str, dict[str, Array]] = {}
    for column, values in table.items():
        idle = column in ("unknowns", "imbalance", "iterations") and np.ptp(values) == 0
        dull = column in ("step", "time") or ("energy" in table and column.startswith("integral_"))
        if not (idle or dull) and np.isfinite(values).any():
            name = re.sub("^integral_", "integral of ", column)
            is_component = all(f"{column[:-2]}_{axis}" in table for axis in ("x", "y", column[-1]))
            title = name[:-2] if is_component else name
            title = "energy" if name.endswith("energy") and not column.startswith(MEASURE) else title
            grouped.setdefault(title.removeprefix(MEASURE), {})[name.removeprefix(MEASURE)] = values
    grouped = grouped or {"unknowns": {"unknowns": table["unknowns"]}}
    figure, charts = _charts(list(grouped), label)
    for axes, curves in zip(charts, grouped.values(), strict=True):
        _plot(axes, x, curves)
    save_figure(figure, path)


def _stack(axes: Any, x: Array, traces: Mapping[str, Array]) -> None:
    """One trace above another on a common scale, so that amplitudes can be compared."""
    peak = max(float(np.abs(values[np.isfinite(values)]).max()) for values in traces.values())
    for level, values in enumerate(traces.values()):
        trace = level + 0.7 * values / (peak or 1)
        axes.plot(x, trace, color="0.1", linewidth=0.8)
        axes.fill_between(x, level, np.maximum(trace, level), color="tab:red", alpha=0.5, linewidth=0)
    shown = slice(None, None, math.ceil(len(traces) / (2 * _MOST_LABELS)))
    axes.set_yticks(range(len(traces))[shown], list(traces)[shown])
    axes.set_ylim(-0.8, len(traces) - 0.2)
    axes.set_title(f"{axes.get_title()} (peak {peak:.3g})", y=1, parse_math=False)


def draw_probes(
    table: Mapping[str, Array], path: Path, fields: Sequence[str], seismograms: bool, names: Sequence[str]
) -> None:
    """A chart for each component of `fields` that some probe sees, or for all there is if they see none of them."""
    label, x = _abscissa(table)
    grouped = traces_of(table, names)
    grouped = components_of(grouped, fields) or grouped or {"no values": {}}
    most = max(map(len, grouped.values()))
    figure, charts = _charts(list(grouped), label, min(2 + 0.45 * most, 8) if seismograms else 3.6)
    for axes, traces in zip(charts, grouped.values(), strict=True):
        if seismograms and traces:
            _stack(axes, x, traces)
        else:
            _plot(axes, x, traces)
    save_figure(figure, path)


def draw_errors(
    errors: Mapping[str, Mapping[str, tuple[Sequence[float], Sequence[float]]]], label: str, path: Path
) -> None:
    """A chart for each error, with labelled curves against `label`, which is "h" or "degree"."""
    figure, charts = _charts(list(errors), label, 4.2)
    for axes, curves in zip(charts, errors.values(), strict=True):
        axes.set(xmargin=0.08, yscale="log" if any(e > 0 for _, y in curves.values() for e in y) else "linear")
        for name, (x, y) in curves.items():
            axes.plot(x, y, marker="o", markersize=4, label=name)
        if label == "h":
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xticks(x, [f"{value:.3g}" for value in x])
        axes.legend(fontsize="small")
    save_figure(figure, path)
