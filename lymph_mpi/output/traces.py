"""The probes' histories: how their columns are named, and their export as seismograms through ObsPy."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.mesh.distributed.storage import replacing
from lymph_mpi.output.folder import PROBES
from lymph_mpi.output.history import read_history
from lymph_mpi.output.snapshot import Snapshot, record_of

Traces: TypeAlias = dict[str, dict[str, Array]]  # component of a field -> label of a probe -> values

STATION_LENGTHS = {"mseed": 5, "sac": 8}  # by format, of a station's code
_NETWORK = "XX"  # the code for data that belong to no real network
_BANDS = ((1000, "F"), (250, "C"), (80, "H"), (10, "B"), (1.001, "M"), (0, "L"))  # SEED's letters, by the least rate
_ORIENTATIONS = {2: "EZ", 3: "ENZ"}  # the last axis points up


def probe_names(case: Mapping[str, Any]) -> list[str]:
    """Empty unless the case's probes are a table."""
    probes = case.get("output", {}).get("probes")
    return list(probes) if isinstance(probes, Mapping) else []


def column_prefix(names: Sequence[str], number: int) -> str:
    return names[number] if names else f"probe{number}"


def probe_label(names: Sequence[str], number: int) -> str:
    return names[number] if names else f"probe {number}"


def traces_of(table: Mapping[str, Array], names: Sequence[str]) -> Traces:
    """The columns of probes.csv that hold values."""
    traces: Traces = {}
    longest_first = sorted(names, key=len, reverse=True)  # "well" must not take the columns of "well_deep"
    pattern = "|".join([*map(re.escape, longest_first), r"probe(?P<number>\d+)"])
    for column, values in table.items():
        if (found := re.fullmatch(f"(?P<name>{pattern})_(?P<part>.*)", column)) and np.isfinite(values).any():
            label = probe_label((), int(found["number"])) if found["number"] else found["name"]
            traces.setdefault(found["part"], {})[label] = values
    return traces


def components_of(traces: Traces, fields: Sequence[str]) -> Traces:
    patterns = [rf"{re.escape(field)}(_[{''.join(COORDINATES)}]{{1,2}})?" for field in fields]
    return {part: traces[part] for pattern in patterns for part in traces if re.fullmatch(pattern, part)}


def _evenly_sampled(times: Array, values: Array) -> tuple[float, Array]:
    """The interval, which is the usual step, and the values at its multiples."""
    from scipy.interpolate import CubicSpline

    interval = float(np.median(np.diff(times)[: max(len(times) - 2, 1)]))  # the last step may be cut short
    even = times[0] + interval * np.arange(int((times[-1] - times[0]) / interval + 1e-6) + 1)
    if len(even) <= len(times) and np.abs(even - times[: len(even)]).max() < 1e-6 * interval:
        return interval, values[: len(even)]
    return interval, CubicSpline(times, values)(even)


def _station_codes(labels: Sequence[str], length: int) -> dict[str, str]:
    """The names if the format can hold them all, and else numbers."""
    if all(re.fullmatch(f"[A-Za-z0-9]{{1,{length}}}", label) for label in labels):
        return {label: label for label in labels}
    return {label: f"P{number}" for number, label in enumerate(labels)}


def _location_codes(fields: Sequence[str]) -> dict[str, str]:
    """The initials of each field's name, as UT for u_t; or numbers, where those would not differ."""
    codes = ["".join(word[:1] for word in field.split("_")).upper()[:2] for field in fields]
    if len(set(codes)) < len(codes) or not all(code.isascii() for code in codes):
        codes = [f"{number:02d}" for number in range(len(fields))]
    return dict(zip(fields, codes, strict=True))


def _stream(folder: Path, kind: str, note: Callable[[str], None]) -> Any:
    try:
        from obspy import Stream, Trace, UTCDateTime
    except ImportError:
        raise InputError("Seismogram files need ObsPy. Install it with: pip install obspy") from None
    snapshot = Snapshot(folder)
    table = read_history(folder / PROBES)
    times = table.get("time", np.zeros(0))
    if len(times) < 2 or not (np.diff(times) > 0).all():
        raise InputError(f'{folder} has no traces. Run in time, with output.probes and output.formats = ["csv"].')
    names = probe_names(snapshot.case)
    traces = traces_of(table, names)
    hidden = record_of(snapshot)["display"]["hidden"]
    fields = [
        field
        for field, rank in snapshot.fields.items()
        if rank < 2 and field not in hidden and components_of(traces, [field])
    ]
    labels = names or sorted({label for own in traces.values() for label in own}, key=lambda label: (len(label), label))
    stations = _station_codes(labels, STATION_LENGTHS[kind])
    locations = _location_codes(fields)
    note("locations: " + ", ".join(f"{code} is {field}" for field, code in locations.items()))
    if names and list(stations.values()) != names:
        note("stations, numbered as the names do not fit: " + ", ".join(f"{stations[n]} is {n}" for n in names))
    orientations = dict(zip(COORDINATES, _ORIENTATIONS[len(snapshot.mesh["box"])], strict=False))
    stream = Stream()
    for field in fields:
        for part, by_probe in components_of(traces, [field]).items():
            for label, values in by_probe.items():
                if not np.isfinite(values).all():  # a time of arrival, say
                    continue
                interval, samples = _evenly_sampled(times, values)
                band = next(letter for rate, letter in _BANDS if rate * interval <= 1 + 1e-9)
                header = {
                    "network": _NETWORK,
                    "station": stations[label],
                    "location": locations[field],
                    "channel": f"{band}X{orientations[part[-1]] if part != field else 'H'}",
                    "delta": interval,
                    "starttime": UTCDateTime(0) + times[0],
                }
                stream.append(Trace(np.ascontiguousarray(samples), header))
    return stream


def export_traces(folder: Path, target: Path, kind: str, note: Callable[[str], None]) -> Iterator[Path]:
    """MiniSEED is the one file `target`. SAC is a file for each trace, in the folder `target`."""
    stream = _stream(folder, kind, note)
    parts = {target: stream} if kind == "mseed" else {target / f"{trace.id}.sac": trace for trace in stream}
    for path, part in parts.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            part.write(str(partial), format=kind.upper())
        yield path
