"""An output folder: the names of its files, and the lock that keeps a second job out."""

import contextlib
import os
import re
import socket
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from lymph_mpi.errors import InputError

SUMMARY, COLLECTION, HISTORY, PROBES, STOP = "summary.json", "solution.pvd", "history.csv", "probes.csv", "STOP"
SNAPSHOTS, VTU, LOCK = "snapshots", "vtu", ".lock"
_PICTURES = ("solution.png", "arrival.png", "activation.png", "duration.png", "history.png", "probes.png")
_SILENCE = 120  # seconds without a heartbeat, after which a job on another machine counts as dead


def snapshot_path(folder: Path, step: int) -> Path:
    return folder / SNAPSHOTS / f"step-{step:06d}.h5"


def vtu_path(folder: Path, step: int, rank: int | None = None) -> Path:
    return folder / VTU / f"step-{step:06d}{'' if rank is None else f'-rank-{rank}'}.vtu"


def _step_of(path: Path) -> int:
    found = re.match(r"\.*step-(\d+)", path.name)
    return int(found.group(1)) if found else -1


def snapshot_paths(folder: Path) -> list[Path]:
    """From the oldest to the newest."""
    return sorted((path for path in (folder / SNAPSHOTS).glob("step-*.h5") if _step_of(path) >= 0), key=_step_of)


def _step_files(folder: Path) -> list[Path]:
    """From the newest to the oldest, whole or not."""
    found = [path for name in (SNAPSHOTS, VTU) for path in (folder / name).glob("*step-*") if _step_of(path) >= 0]
    return sorted(found, key=_step_of, reverse=True)


def holds_results(folder: Path) -> bool:
    """Whether a new run would replace anything."""
    if any(os.path.exists(folder / name) for name in (SUMMARY, COLLECTION, HISTORY, PROBES, *_PICTURES)):
        return True
    return any(not path.name.startswith(".") for path in _step_files(folder))


def discard_after(folder: Path, step: int) -> None:
    """Remove what an earlier run wrote beyond this step, or left half done; with -1, all that it wrote."""
    for name in (SUMMARY, *_PICTURES):
        (folder / name).unlink(missing_ok=True)
    for path in _step_files(folder):
        if _step_of(path) > step or path.name.startswith("."):
            path.unlink()
    if step < 0:
        for name in (COLLECTION, HISTORY, PROBES):
            (folder / name).unlink(missing_ok=True)


def discard_vtu(folder: Path, step: int, keep: set[Path]) -> None:
    """Remove the pieces of this step that a run on other ranks left."""
    for path in (folder / VTU).glob(f"step-{step:06d}[-.]*"):
        if path not in keep:
            path.unlink()


def check_writable(folder: Path, subfolders: bool) -> None:
    """Of a folder that exists. It tries, because permissions say nothing of quotas or read-only mounts.

    Only the rank that makes the subfolders may ask for them: NFS remembers for a while that a name was missing.
    """
    for path in (folder, folder / SNAPSHOTS, folder / VTU) if subfolders else (folder,):
        try:
            if path is folder or os.path.lexists(path):
                with tempfile.TemporaryFile(dir=path, buffering=0) as trial:
                    trial.write(b"\n")
        except OSError as error:
            raise unwritable(path, error) from None


def unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another with -o.")


def default_folder(name: str, reuse: bool, taken: Callable[[Path], bool] = holds_results) -> Path:
    """results/NAME, results/NAME-2, ...: the first that is free or, with `reuse`, the last that is not."""
    folders = [Path("results", name)]
    while taken(folders[-1]) or os.path.exists(folders[-1] / LOCK):
        folders.append(Path("results", f"{name}-{len(folders) + 1}"))
    return folders[-2] if reuse and len(folders) > 1 else folders[-1]


def shows_lock(folder: Path, owner: bytes) -> bool:
    """Whether this process sees the lock that another has just taken. An older one may lie on a local disk."""
    try:
        os.listdir(folder)  # which makes NFS forget that a name was missing
        return (folder / LOCK).read_bytes() == owner
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError:
        return os.path.exists(folder / LOCK)  # some file systems let no one read a locked file


class FolderLock:
    """The system's lock ends with a killed process. Where it does not reach other machines, a heartbeat does."""

    def __init__(self, folder: Path) -> None:
        self._path, self._made = folder / LOCK, not os.path.exists(folder)
        me = [socket.gethostname(), str(os.getpid()), os.environ.get("SLURM_JOB_ID", "-")]
        self.owner = " ".join(me).encode()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = open(self._path, "a+b", buffering=0)  # noqa: SIM115
            self._file.seek(0)
            owner = self._file.read().decode(errors="replace").split()
            if self._is_held(owner, me):
                self._file.close()
                who = f" (process {owner[1]} on {owner[0]})" if len(owner) == 3 else ""
                raise InputError(
                    f"Another run{who} is writing to {folder}. Wait for it, or choose another folder with -o."
                )
            self._file.truncate(0)
            self._file.write(self.owner)
        except OSError as error:
            raise unwritable(folder, error) from None
        with contextlib.suppress(OSError):
            os.fsync(self._file.fileno())  # the other nodes are about to read it

    def _is_held(self, owner: list[str], me: list[str]) -> bool:
        locked = False
        try:
            import fcntl

            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            locked = True
        except BlockingIOError:
            return True
        except (ImportError, OSError):
            pass
        if len(owner) != 3:
            return False
        same_host, same_job = owner[0] == me[0], owner[2] == me[2] != "-"
        if (locked and same_host) or same_job:
            return False
        return time.time() - self._path.stat().st_mtime < _SILENCE

    def heartbeat(self) -> None:
        with contextlib.suppress(OSError):
            os.utime(self._path)

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
        self._file.close()
        if self._made:
            with contextlib.suppress(OSError):
                self._path.parent.rmdir()  # only if the run wrote nothing
