"""A constant quality factor Q over a band of frequencies, from a few standard linear solids.

A solid's modulus is  M(ω) = M_R + M_Q g(ω),  with  g = Σ b iω / (rate + iω).  A fluid's compliance is  J_R - J_Q g(ω).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array

_SOLIDS_PER_DECADE = 1.5
_OVERHANGS = np.linspace(0, 0.3, 7)  # decades by which the rates may reach beyond the band; the best is taken
_SAMPLES = 100


class Split(NamedTuple):
    """Shares of the value that gives the speed at the reference frequency."""

    instant: Any  # what acts at once: the value at an infinite frequency
    lossy: Any  # M_Q or J_Q


@dataclass(frozen=True)
class Attenuation:
    """Speeds hold at `frequency`. The weights are best for the quality factor `typical`."""

    frequency: float
    band: tuple[float, float]
    typical: float
    of_compliance: bool = False

    @property
    def _sign(self) -> int:
        return -1 if self.of_compliance else 1

    @cached_property
    def _samples(self) -> Array:
        return 2 * np.pi * np.geomspace(*self.band, _SAMPLES)

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        from scipy.optimize import nnls

        low, high = self._samples[[0, -1]]
        count = max(2, math.ceil(_SOLIDS_PER_DECADE * math.log10(high / low) - 1e-6))
        fits = []
        for overhang in _OVERHANGS:
            rates = np.geomspace(low / 10**overhang, high * 10**overhang, count)
            each = _responses(self._samples, rates)
            weights, residual = nnls(each.imag - self._sign * each.real / self.typical, np.ones(_SAMPLES))
            fits.append((residual, rates[weights > 0], weights[weights > 0]))
        return min(fits, key=lambda fit: fit[0])[1:]

    @property
    def rates(self) -> Array:
        """(solids,): the angular frequencies at which they relax."""
        return self._fit[0]

    @property
    def weights(self) -> Array:
        """(solids,): the b of each."""
        return self._fit[1]

    def _response(self, angular: Array) -> Array:
        return _responses(angular, self.rates) @ self.weights

    @property
    def least_quality(self) -> float:
        """At and below it, the modulus or the compliance is not positive at all frequencies."""
        mean = self._response(self._samples).mean()
        return float((self.weights.sum() - mean.real if self.of_compliance else mean.real) / mean.imag)

    def _strength(self, quality: Any) -> Any:
        """M_Q / M_R or J_Q / J_R."""
        mean = complex(self._response(self._samples).mean())
        return 1 / (quality * mean.imag - self._sign * mean.real)

    def split(self, quality: Any) -> Split:
        """For numbers or formulas."""
        strength = self._strength(quality)
        reference = complex(self._response(np.array([2 * np.pi * self.frequency]))[0])
        real = 1 + self._sign * reference.real * strength
        size = (real**2 + (reference.imag * strength) ** 2) ** 0.5
        # The slowness is the real part of √(ρ J), or of √(ρ / M).
        relaxed = 2 / (size + real) if self.of_compliance else (size + real) / (2 * size**2)
        return Split(relaxed * (1 + self._sign * float(self.weights.sum()) * strength), relaxed * strength)

    def misfit(self, quality: float) -> float:
        """The largest relative error of Q within the band."""
        value = 1 + self._sign * self._strength(quality) * self._response(self._samples)
        return float(np.abs(value.real / np.abs(value.imag) / quality - 1).max())


def _responses(angular: Array, rates: Array) -> Array:
    """(frequencies, solids)."""
    return 1j * angular[:, None] / (rates + 1j * angular[:, None])
