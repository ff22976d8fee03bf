"""The program of `output/painter.py`: wait for a line, and then draw a folder's standard pictures all at once."""

import gc
import importlib
import io
import multiprocessing
import os
import sys
from pathlib import Path

from lymph_mpi.pictures.figures import new_figure
from lymph_mpi.pictures.standard import standard_pictures


def _rehearse() -> None:
    """Matplotlib loads its fonts and much of its code only when it first draws, and snapshots load h5py late."""
    importlib.import_module("h5py")
    figure = new_figure(3, 2)
    axes = figure.add_subplot(title="u", xlabel="x")
    figure.colorbar(axes.imshow([[0, 1], [1, 2]]))
    axes.contour([[0, 1], [1, 2]])
    axes.legend(axes.plot([0, 1]), ["u"], fontsize="small")
    figure.savefig(io.BytesIO(), format="png")


def _draw(folder: Path) -> bool:
    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=draw) for draw in standard_pictures(folder, folder).values()]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return not any(process.exitcode for process in processes)


if __name__ == "__main__":
    gc.disable()
    _rehearse()
    if sys.stdin.readline() and _draw(Path(sys.argv[1])):
        print("drawn", flush=True)
    os._exit(0)  # the run waits for this, and nothing is left to tidy
