"""Take an output folder for one run, and make sure that all its ranks can write there."""

import socket
from contextlib import ExitStack
from pathlib import Path

from lymph_mpi.errors import InputError
from lymph_mpi.output.folder import FolderLock, check_writable, holds_results, shows_lock
from lymph_mpi.parallel.communicator import Communicator


def claim_folder(comm: Communicator, folder: Path, may_hold_results: bool, stack: ExitStack) -> FolderLock | None:
    """Rank 0 gets the lock, which `stack` releases. Collective."""
    lock = None
    with comm.together():
        if comm.rank == 0:
            lock = FolderLock(folder)
            stack.callback(lock.release)
    first, owner = comm.broadcast((folder, lock.owner if lock else b""))
    with comm.together():
        is_shared = comm.rank == 0 or shows_lock(folder, owner)
        # Nodes may know one folder by different names.
        if folder != first and not is_shared:
            raise InputError(
                f"Rank 0 was given the output folder {first}, and rank {comm.rank} was given {folder}. "
                "The ranks of a run share one folder. For a run on each rank, pass comm=MPI.COMM_SELF."
            )
        if not folder.is_dir():
            raise InputError(f"Rank {comm.rank} cannot see the folder {folder}. Choose one that all nodes share.")
        if not is_shared:
            raise InputError(
                f"Rank {comm.rank}, on {socket.gethostname()}, has a folder {folder} of its own, which is not the one "
                "that rank 0 sees. Choose one that all nodes share, and not a node's local disk."
            )
        check_writable(folder, subfolders=comm.rank == 0)
        if comm.rank == 0 and holds_results(folder) and not may_hold_results:
            raise InputError(
                f"{folder} holds the results of another run. Continue it with --resume, replace it with --overwrite, "
                "or choose another folder with -o."
            )
    return lock
