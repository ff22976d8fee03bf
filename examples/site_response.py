"""Draw the site response of the example `site-response` beside that of a flat layer.

lymph-mpi run site-response
python examples/site_response.py results/site-response
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

THICKNESS, QUALITY, REFERENCE = 50, 10, 1  # of the layer, and the frequency at which its speed holds
SOIL_DENSITY, SOIL_SPEED, ROCK_IMPEDANCE = 1800, 200, 2200 * 1000
RICKER, PEAK = 2, 0.01  # the incoming velocity
FREQUENCIES = np.linspace(0.3, 4, 300)


def flat_layer(frequencies):
    """The surface's motion over that of bare rock, for a Q that is exactly constant."""
    power = np.arctan(1 / QUALITY) / np.pi
    speed = SOIL_SPEED * np.cos(np.pi * power / 2) * (1j * frequencies / REFERENCE) ** power
    phase = 2 * np.pi * frequencies * THICKNESS / speed
    return np.abs(1 / (np.cos(phase) + 1j * SOIL_DENSITY * speed / ROCK_IMPEDANCE * np.sin(phase)))


def amplification(times, velocity, frequencies):
    """The same from a trace. Bare rock would move at twice the incoming velocity."""
    spectrum = np.exp(-2j * np.pi * np.outer(frequencies, times)) @ velocity * (times[1] - times[0])
    incoming = PEAK * 2 * frequencies**2 / (np.sqrt(np.pi) * RICKER**3) * np.exp(-((frequencies / RICKER) ** 2))
    return np.abs(spectrum) / (2 * incoming)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    table = np.genfromtxt(folder / "probes.csv", delimiter=",", names=True)
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="frequency (Hz)", ylabel="amplification", xmargin=0)
    axes.plot(FREQUENCIES, flat_layer(FREQUENCIES), "k--", label=f"a flat layer of {THICKNESS} m")
    for station in ("MID", "EDGE", "SHELF"):
        axes.plot(FREQUENCIES, amplification(table["time"], table[f"{station}_u_t"], FREQUENCIES), label=station)
    axes.legend()
    figure.savefig(folder / "response.png", dpi=120)
    print(f"wrote {folder / 'response.png'}")
