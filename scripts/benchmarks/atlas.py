"""A brain from the 1.7 million voxels of an atlas, and twenty years of a protein in it."""

from benchmarks.processes import timed_call, whole_process
from benchmarks.report import Table, at_most, targets

_REGIONS = "where(grey + white > 127.5, where(white > grey, 2, 1), 0)"


def generate(words):
    """In a worker: the peak memory of `lymph-mpi mesh generate`, in GB."""
    from lymph_mpi.cli.main import main
    from lymph_mpi.parallel.memory import peak_megabytes

    if status := main(["mesh", "generate", *map(str, words)]):
        raise SystemExit(status)
    return peak_megabytes() / 1024


def measure(options):
    grey, white = options.atlas
    mesh = options.folder / "atlas.h5"
    words = [mesh, "--force", "--images", f"grey={grey}", "--images", f"white={white}", "--image", _REGIONS]
    words += options.size(["--cells", 3000], ["--cells", 300, "--voxel", 4])
    (gigabytes,), seconds = timed_call("atlas:generate", [{"words": words}])

    overrides = {"images.grey": grey, "images.white": white, "mesh": {"file": mesh}, "output.formats": ["csv"]}
    overrides["time.end"] = options.size(20, 1)
    run = whole_process(1, "brain-atlas", overrides, options.scratch("atlas"), ranks=2)
    timings = run["timings"]
    row = {f"{phase.capitalize()} (s)": timings[phase] for phase in ("mesh", "assembly", "load", "solve", "output")}
    row["Peak memory, all ranks (GB)"] = sum(run["peak_memory_mb"]) / 1024
    caption = (
        f"The example brain-atlas on two ranks, from its mesh in a file: {run['mesh']['cells']:,} cells, "
        f"{run['unknowns']:,} unknowns and {run['steps']} steps. It writes snapshots, arrival times and the measures "
        "of each step, but no VTU files or pictures. The targets' times are from launch to exit."
    )
    yield Table("run", caption, [row])
    yield targets(
        [
            at_most("From the images to a mesh file, on one rank (s)", seconds, 60),
            at_most("Peak memory of that (GB)", gigabytes, 3),
            at_most("Twenty years at p = 3, on two ranks (s)", timings["process"], 120),
        ]
    )
