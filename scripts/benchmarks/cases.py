"""The jobs that several benchmarks run, and what they read from a summary."""

from importlib import resources

import numpy as np

SOLID_EXAMPLES = ("poisson-cube", "solid-front", "layered-basin")
UNIFORM = {"adapt.enabled": False}
NO_OUTPUT = {"output.formats": []}


def smooth_poisson(mesh, degree, linear="auto", penalty="auto", dimension=2):
    """The peers' jobs have the same exact solution."""
    smooth = {"exact.u": "sin(7*x + 1)*cos(9*y)" + "*cos(4*z)" * (dimension == 3), "mesh.file": mesh}
    method = {"space.degree": degree, "space.penalty": penalty, "solver.linear": linear}
    return {"case": "poisson-adaptive", "overrides": UNIFORM | smooth | method}


def large_poisson(mesh, degree, dimension):
    """With probes in place of [exact], whose norms would take as long as the solve. Also what they should show."""
    rates, points = [7, 9, 4][:dimension], [[k / 7, k / 11, k / 5][:dimension] for k in range(1, 5)]
    formula = "*".join(f"cos({rate}*{axis})" for rate, axis in zip(rates, "xyz", strict=False))
    case = {
        "model": "poisson",
        "mesh": {"file": mesh},
        "material": [{"diffusivity": 1, "source": f"{sum(rate**2 for rate in rates)}*{formula}"}],
        "boundary": [{"on": "all", "kind": "dirichlet", "value": formula}],
        "space": {"degree": degree, "penalty": "auto"},
        "output": {"probes": points},
    }
    return {"case": case, "overrides": {}}, np.cos(np.multiply(points, rates)).prod(axis=1)


def example_names():
    files = resources.files("lymph_mpi").joinpath("examples").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def error(summary, norm="l2"):
    return summary["errors"]["u"][norm] if "errors" in summary else None


_TRIAL_SIZES = {
    "brain-front": {"mesh.voronoi": 400, "mesh.agglomerate": 40, "time.end": 0.5},
    "cardiac-slab": {"mesh.grid": [8, 4, 2], "time.end": 0.1},
    "heterodimer": {"mesh.voronoi": 400, "mesh.agglomerate": 40, "time.end": 0.5},
    "coupled-waves": {"mesh.voronoi": 60, "time.end": 0.015},
    "fisher-wave": {"mesh.voronoi": 200, "time.end": 0.3},
    "heat-layer": {"mesh.voronoi": 200, "time.end": 0.5},
    "poisson-adaptive": {"mesh.voronoi": 100},
    "seismic-basin": {"mesh.voronoi": 80, "time.end": 0.05},
    "layered-basin": {"mesh.grid": [3, 3, 3], "time.end": 0.2},
    "poisson-cube": {"mesh.voronoi": 50},
    "solid-front": {"time.end": 0.5},
    "spiral": {"mesh.grid": [16, 16], "time.end": 20},
}


def shortened(example, options):
    """The overrides with which an example is measured."""
    if options.quick:
        return _TRIAL_SIZES.get(example, {})
    return {"time.end": 350} if example == "spiral" and not options.whole else {}
