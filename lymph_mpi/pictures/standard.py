"""The pictures of a run, drawn from its folder. Nothing here communicates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.output.folder import HISTORY, PROBES, snapshot_path, snapshot_paths
from lymph_mpi.output.history import read_history
from lymph_mpi.output.snapshot import Snapshot, passages_of, record_of
from lymph_mpi.output.traces import probe_names
from lymph_mpi.pictures.curves import draw_history, draw_probes
from lymph_mpi.pictures.figures import save_figure
from lymph_mpi.pictures.panels import Panels
from lymph_mpi.pictures.raster import Outlook, choose_quantities
from lymph_mpi.views.colours import Limits

_MOST_PANELS = 12  # by default; a cell model may have dozens of states
_STRONGER = 2  # than the last moment; waves that are still as strong are shown at the end
_USUAL = Outlook()


def _worth_seeing(snapshot: Snapshot) -> list[str]:
    """Arrival times, beats and peaks have pictures of their own."""
    record = record_of(snapshot)
    left_out = (
        *record["display"]["hidden"],
        *passages_of(snapshot),
        *record.get("durations", ()),
        *record.get("peaks", ()),
    )
    return [name for name in snapshot.fields if name not in left_out] or list(snapshot.fields)


def panels_for(
    snapshots: Sequence[Snapshot], names: Sequence[str], limits: Limits, outlook: Outlook, film: bool = False
) -> Panels:
    """By default the fields worth seeing, and the degrees if they vary."""
    last = snapshots[-1]
    if not names:
        degree = ["degree"] * any(np.ptp(each.degrees) > 0 for each in snapshots)
        names = _worth_seeing(last)[: _MOST_PANELS // (len(last.mesh["box"]) - 1) - len(degree)] + degree
    return Panels(snapshots, choose_quantities(last, names), limits, outlook, film)


def draw_snapshots(
    snapshots: Sequence[Snapshot],
    path_of: Callable[[Snapshot], Path],
    names: Sequence[str] = (),
    limits: Limits = None,
    outlook: Outlook = _USUAL,
) -> Iterator[Path]:
    """A file for each, all with the same colours. Yields each when it is written."""
    panels = panels_for(snapshots, names, limits, outlook)
    for snapshot in panels.frames():
        save_figure(panels.figure, path_of(snapshot))
        yield path_of(snapshot)


def _strongest(folder: Path, newest: Snapshot, history: Mapping[str, Array]) -> Snapshot:
    """The stored moment of a wave with the most kinetic energy. By the end, only its coda may be left."""
    steps = history.get("step", np.zeros(0)).astype(int).tolist()
    energies = dict(zip(steps, history.get("kinetic_energy", ()), strict=False))
    stored = set(snapshot_paths(folder))
    step = max((n for n in energies if snapshot_path(folder, n) in stored), key=energies.__getitem__, default=None)
    if step is None or not energies[step] > _STRONGER * energies.get(newest.step, 0):
        return newest
    try:
        return Snapshot(snapshot_path(folder, step))
    except InputError:
        return newest


def _draw_snapshot(snapshot: Snapshot, names: Sequence[str], path: Path) -> None:
    list(draw_snapshots([snapshot], lambda _: path, names))


def _maps(snapshot: Snapshot) -> dict[str, list[str]]:
    """By the name of a picture: the arrival times, and the last of the beats that have come about anywhere."""
    record, most = record_of(snapshot), _MOST_PANELS // (len(snapshot.mesh["box"]) - 1)
    durations, beats = record.get("durations", {}), record.get("beats", {})
    begun = [first for first, _ in durations.values() if beats[first]["passed"]]
    ended = [name for name, (_, last) in durations.items() if beats[last]["passed"]]
    return {"arrival": list(record.get("arrival", ())), "activation": begun[-most:], "duration": ended[-most:]}


def standard_pictures(folder: Path, target: Path) -> dict[Path, Callable[[], None]]:
    """What draws each file: the solution, its arrivals and beats, and the histories that have several rows."""
    snapshot = Snapshot(folder)
    record = record_of(snapshot)
    display = record["display"]
    history, probes = read_history(folder / HISTORY), read_history(folder / PROBES)
    peaks = list(record.get("peaks", ()))
    if display["oscillates"]:
        shown, names = (snapshot, peaks) if peaks else (_strongest(folder, snapshot, history), [])
    else:
        shown, names = snapshot, _worth_seeing(snapshot) + peaks if peaks else []
    drawers: dict[str, Callable[[Path], None]] = {"solution": partial(_draw_snapshot, shown, names)}
    drawers |= {name: partial(_draw_snapshot, snapshot, times) for name, times in _maps(snapshot).items() if times}
    if len(history.get("step", ())) > 1:
        drawers["history"] = partial(draw_history, history)
    if len(probes.get("step", ())) > 1:
        fields, labels = display["probed"] or _worth_seeing(snapshot), probe_names(snapshot.case)
        drawers["probes"] = lambda path: draw_probes(probes, path, fields, display["oscillates"], labels)
    return {(path := target / f"{name}.png"): partial(draw, path) for name, draw in drawers.items()}


def draw_standard(folder: Path, target: Path) -> list[Path]:
    """Returns the files written."""
    pictures = standard_pictures(folder, target)
    for draw in pictures.values():
        draw()
    return list(pictures)
