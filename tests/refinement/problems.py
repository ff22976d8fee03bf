"""Problems with known solutions, on meshes that are far too coarse for them."""

import numpy as np
from scipy.special import erfc

CORNER = "hypot(x, y)^(2/3)*sin(2/3*(atan2(-x - y, y - x) + 3*pi/4))"
L_SHAPE = {
    "model": "poisson",
    "mesh": {"voronoi": 8, "polygon": [[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]]},
    "material": {"diffusivity": 1, "source": 0},
    "boundary": {"on": "all", "kind": "dirichlet"},
    "exact": {"u": CORNER},
}


def coarse_mesh(random, dimension, size):
    box = {"box": [[0, size]] * dimension}
    kind = random.integers(4 if dimension == 2 else 3)
    if kind == 0:
        return box | {"grid": random.integers(1, 4, dimension).tolist()}
    if kind == 1:
        return box | {"grid": [4 - dimension] * dimension, "cell": "triangle" if dimension == 2 else "tetrahedron"}
    if kind == 2:
        return box | {"voronoi": int(random.integers(3, 9)), "seed": int(random.integers(100))}
    return box | {"grid": [8, 8], "cell": "triangle", "agglomerate": int(random.integers(2, 7))}


def _squared_distance(centre):
    return " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz", centre, strict=False))


def source(random, dimension, size, thinness):
    """A steady spot."""
    centre, width = size * random.uniform(0.2, 0.8, dimension), size / thinness
    case = {
        "model": "poisson",
        "material": {"diffusivity": 10 ** random.uniform(-3, 3)},
        "boundary": {"on": "all", "kind": "dirichlet"},
        "exact": {"u": f"300 + 1/(1 + ({_squared_distance(centre)})/{width**2})"},
    }
    return case, lambda x: 300 + 1 / (1 + ((x - centre) ** 2).sum(axis=1) / width**2), centre


def layer(random, dimension, size, thinness):
    """Of a substance that decays as it soaks in."""
    width = size / thinness**1.5
    case = {
        "model": "poisson",
        "material": {"diffusivity": width**2, "reaction": 1},
        "boundary": {"on": "left", "kind": "dirichlet", "value": 1e-6},
    }
    near = np.array([0, *size * random.uniform(0.2, 0.8, dimension - 1)])
    return case, lambda x: 1e-6 * np.cosh((x[:, 0] - size) / width) / np.cosh(size / width), near


def quench(random, dimension, size, thinness):
    """One side is cooled all at once."""
    diffusivity, depth = 10 ** random.uniform(-6, 0), size / thinness
    case = {
        "model": "heat",
        "material": {"diffusivity": diffusivity},
        "boundary": {"on": "left", "kind": "dirichlet", "value": 20},
        "initial": {"u": 900},
        "time": {"end": depth**2 / diffusivity / 4},
    }
    near = np.array([0, *size * random.uniform(0.2, 0.8, dimension - 1)])
    return case, lambda x: 900 - 880 * erfc(x[:, 0] / depth), near


def front(random, dimension, size, thinness):
    """Nagumo's, which travels eight of its widths."""
    width, threshold = size / thinness / 2, random.uniform(0.1, 0.3)
    speed, start = (0.5 - threshold) * width, 6 * width
    case = {
        "model": "reaction-diffusion",
        "material": {"diffusivity": width**2 / 2, "f": f"u*(u - {threshold})*(u - 1)"},
        "initial": {"u": f"1/(1 + exp((x - {start})/{width}))"},
        "time": {"end": 8 * width / speed},
    }
    near = np.array([14 * width, *size * random.uniform(0.2, 0.8, dimension - 1)])
    return case, lambda x: 1 / (1 + np.exp((x[:, 0] - 14 * width) / width)), near


KINDS = source, layer, quench, front


def drawn(kind, dimension, seed):
    """A case, points all over its mesh and close to the action, and the true values there at the end."""
    random = np.random.default_rng(seed)
    size = 10 ** random.uniform(-3, 3)
    mesh = coarse_mesh(random, dimension, size)
    case, solution, near = kind(random, dimension, size, random.uniform(10, 30 if dimension == 2 else 14))
    close = near + size * random.normal(size=(1500, dimension)) * 10 ** random.uniform(-3.5, -0.7, (1500, 1))
    points = np.vstack([size * random.random((500, dimension)), np.clip(close, 1e-9 * size, (1 - 1e-9) * size)])
    return case | {"mesh": mesh}, points, solution(points)
