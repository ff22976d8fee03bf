"""Draw the seismograms of the example `layer-over-half-space` beside a sum of plane waves, and print their misfit.

lymph-mpi run layer-over-half-space
python examples/layer_over_half_space.py results/layer-over-half-space
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

LAYER, HALF_SPACE = (2600, 4000, 2000), (2700, 6000, 3464)  # density, vp and vs
THICKNESS, DEPTH, MOMENT, RISE = 1000, 2000, 1e18, 0.3
STATIONS = {f"R{k}": (600 * k, 800 * k) for k in range(1, 6)}
# The sum repeats itself after this distance and this time. Its frequencies are complex, which damps the repeats.
REPEAT, PERIOD, DAMPING = 48_000, 10, 0.7


def plane_waves(material, omega, kx, ky, direction):
    """The P, SV and SH waves that go up (1) or down (-1): displacements and tractions (k, 6, 3), and kz (k, 3)."""
    density, vp, vs = material
    kz = direction * 1j * np.sqrt(kx**2 + ky**2 - (omega / np.array([[vp], [vs], [vs]])) ** 2)
    vectors = np.stack(np.broadcast_arrays(kx, ky, kz), axis=-1)
    across = np.stack([-ky, kx, 0 * kx], axis=-1)
    motion = np.array([vectors[0], np.cross(vectors[1], across), across])
    traction = 1j * density * vs**2 * (kz[..., None] * motion + vectors * motion[..., 2:])
    traction[..., 2] += 1j * density * (vp**2 - 2 * vs**2) * (vectors * motion).sum(axis=-1)
    return np.concatenate([motion, traction], axis=-1).transpose(1, 2, 0), kz.T


def surface_motion(omega, kx, ky):
    """(k, 3), for a unit moment in xy."""
    (up, kz_up), (down, _) = (plane_waves(HALF_SPACE, omega, kx, ky, direction) for direction in (1, -1))
    jump = np.zeros((len(kx), 6, 1), complex)
    jump[:, 3, 0], jump[:, 4, 0] = 1j * ky, 1j * kx
    emitted = np.linalg.solve(np.concatenate([up, -down], axis=2), jump)[:, :3]
    arriving = (up * np.exp(1j * kz_up * (DEPTH - THICKNESS))[:, None]) @ emitted
    (rising, kz), (falling, _) = (plane_waves(LAYER, omega, kx, ky, direction) for direction in (1, -1))
    crossing = np.exp(1j * kz * THICKNESS)[:, None]
    at_top = np.concatenate([rising * crossing, falling, 0 * down], axis=2)
    at_bottom = np.concatenate([rising, falling * crossing, -down], axis=2)
    conditions = np.concatenate([at_bottom, at_top[:, 3:]], axis=1)
    amplitudes = np.linalg.solve(conditions, np.concatenate([arriving, 0 * emitted], axis=1))
    return (at_top[:, :3] @ amplitudes)[..., 0]


def velocities(times):
    """(stations, 3, times), for a moment rate that is a Gaussian around 4 RISE."""
    omegas = 2 * np.pi / PERIOD * np.arange(0.5, 0.65 * PERIOD / RISE) - 1j * DAMPING
    count = int((omegas[-1].real / HALF_SPACE[2] + 3 / DEPTH) * REPEAT / (2 * np.pi))
    kx, ky = (k.ravel() for k in np.meshgrid(*[2 * np.pi / REPEAT * np.arange(0.5 - count, count)] * 2))
    phases = np.exp(1j * np.array(list(STATIONS.values())) @ [kx, ky]) / REPEAT**2
    spectra = np.stack([phases @ surface_motion(omega, kx, ky) for omega in omegas], axis=-1)
    rate = MOMENT * np.exp(-4j * RISE * omegas - (RISE * omegas) ** 2 / 2)
    return 2 / PERIOD * ((spectra * rate) @ np.exp(1j * np.outer(omegas, times))).real


def compared(folder):
    """The times, the run's velocities, and those of the plane waves."""
    table = np.genfromtxt(folder / "probes.csv", delimiter=",", names=True)
    found = np.array([[table[f"{name}_u_t_{axis}"] for axis in "xyz"] for name in STATIONS])
    return table["time"], found, velocities(table["time"])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    times, found, expected = compared(folder)
    figure, gap = Figure(figsize=(10, 4.5), layout="constrained"), 1.2 * np.abs(expected).max()
    heights = gap * np.arange(len(STATIONS))
    for k, axes in enumerate(figure.subplots(1, 3, sharey=True)):
        ours = axes.plot(times, found[:, k].T + heights, "C0")
        theirs = axes.plot(times, expected[:, k].T + heights, "k--", linewidth=1)
        axes.set(title=["east", "north", "up"][k], xlabel="time (s)", xmargin=0, yticks=heights, yticklabels=STATIONS)
    figure.legend([ours[0], theirs[0]], ["the run", "the sum of plane waves"], loc="outside lower center", ncols=2)
    figure.suptitle(f"Velocity; the stations are drawn {gap:.2g} m/s apart")
    figure.savefig(folder / "comparison.png", dpi=110)
    misfit = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    print(f"misfit {misfit:.1%}; wrote {folder / 'comparison.png'}")
