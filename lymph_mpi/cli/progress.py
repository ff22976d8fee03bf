"""What a run prints: a progress bar on a terminal, plain lines in a log, and a summary at the end."""

import os
import shutil
import sys
from collections.abc import Collection, Mapping
from datetime import timedelta
from pathlib import Path
from time import monotonic
from typing import Any

from lymph_mpi.doubts import warning_line
from lymph_mpi.running.reporter import Reporter
from lymph_mpi.running.verification import report


def _is_terminal() -> bool:
    # mpirun gives its ranks a terminal even when its own output is a file, so there the launcher's is asked.
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        try:
            return os.readlink(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts", "/dev/tty"))
        except OSError:
            return False
    return sys.stdout.isatty()


def _say(text: str) -> None:
    """A closed pipe or a log on a full disk must not end a run whose results can still be written."""
    try:
        print(text, flush=True)
    except OSError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


class Console(Reporter):
    def __init__(self) -> None:
        self._bar: Any = None
        self._first: tuple[float, float] | None = None
        self._printed = 0.0
        self._span: tuple[float, float] | None = None

    def note(self, text: str) -> None:
        self.warning(f"note: {text}")

    def warning(self, line: str) -> None:
        if self._bar is None:
            _say(line)
        else:
            self._bar.write(line, file=sys.stdout)

    def begin(self, facts: Mapping[str, Any]) -> None:
        self._span = facts["span"]
        problem = "{model}: {cells:,} cells, {unknowns:,} unknowns".format(**facts)
        _say(problem + "; ranks: {ranks}, threads each: {threads}, solver: {backend}".format(**facts))

    def progress(self, row: Mapping[str, Any], total: int | None) -> None:
        step, now = row["step"], monotonic()
        if self._span is None:
            if step:
                _say(f"cycle {step}: {row['unknowns']:,} unknowns")
            return
        state, count, unit = f"t = {row['time']:.6g}, {row['unknowns']:,} unknowns", f"step {step}/{total}", "step"
        done = step
        if total is None:
            start, end = self._span
            total, done, unit = 100, 100 * ((row["time"] - start) / (end - start)), "%"
            count = f"step {step}, {int(done)}%"
        if self._first is None:
            self._first = now, done
            if _is_terminal():
                from tqdm import tqdm

                # mpirun's terminals report no size, and in one without rows tqdm shows nothing.
                width = min(100, shutil.get_terminal_size().columns - 1)
                self._bar = tqdm(total=total, initial=int(done), unit=unit, file=sys.stdout, ncols=width, nrows=24)
        elapsed, gained = now - self._first[0], done - self._first[1]
        pause = min(60, max(1, elapsed / 4))  # lines in a log get rarer as the run goes on
        if self._bar is not None:
            self._bar.set_postfix_str(state, refresh=False)
            self._bar.update(int(done) - self._bar.n)
        elif done == total or (gained and now - self._printed > pause):
            self._printed = now
            left = timedelta(seconds=round(min(elapsed * (total - done) / (gained or 1), 1e9)))
            _say(f"{count}, {state}, {left} left")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def print_summary(summary: Mapping[str, Any], folder: Path, hidden: Collection[str] = ()) -> None:
    """The probes' values of the `hidden` fields are left to the files."""
    for name, norms in summary.get("errors", {}).items():
        _say(f"error in {name}: " + ", ".join(f"{norm} {_figure(value)}" for norm, value in norms.items()))
    if "accuracy" in summary:
        error = _figure(summary["largest_estimate"])
        _say(f"estimated error {error} of the range, with {summary['mean_unknowns']:,.0f} unknowns")
    elif "estimate" in summary:
        _say(f"estimated dG error {_figure(summary['estimate'])}, with {summary['unknowns']:,} unknowns")
    probes = {name: values for name, values in summary["probes"].items() if name not in hidden}
    by_probe = list(zip(*probes.values(), strict=True))
    for number, values in enumerate(by_probe[:5]):
        figures = zip(probes, map(_figure, values), strict=True)
        label = summary["probe_names"][number] if "probe_names" in summary else f"probe {number}"
        _say(f"{label}: " + ", ".join(f"{name} = {text}" for name, text in figures if "nan" not in text))
    for name, value in summary.get("measures", {}).items():
        _say(f"{name} = {_figure(value)}")
    for line in report(summary, hidden) if "uncertainty" in summary else ():
        _say(line)
    _say("         " + "".join(f"{phase:>9}" for phase in summary["timings"]))
    _say("  seconds" + "".join(f"{seconds:9.2f}" for seconds in summary["timings"].values()))
    for warning in summary["warnings"]:
        _say(warning_line(warning))
    if summary["status"] == "stopped":
        _say(f"Stopped by {summary['stopped_by']} at t = {summary['time']:g}. Continue with --resume -o {folder}")
    else:
        _say(f"Results are in {folder}")


def _figure(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_figure, value))})"
    return "nan" if value is None else f"{value:.6g}"
