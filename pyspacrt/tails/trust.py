"""When tail="auto" keeps the saddlepoint. docs/tails.md says how the limits were measured."""

import math

import numpy as np

from pyspacrt.kernels.fourier import tilted_variance_histogram
from pyspacrt.tails.laws import Normal, _CountLaw
from pyspacrt.tails.sums import Saddlepoint, WeightedSum

SAFE_ERROR_SCALE = 0.05
SAFE_SKEW = 0.5
SAFE_ROUGHNESS = 0.02


def is_trusted(total: WeightedSum, s: float, root: Saddlepoint) -> bool:
    diagnostics = total.diagnostics(s)
    if isinstance(total.law, Normal) or diagnostics.error_scale <= SAFE_ERROR_SCALE:
        return True
    # A tilt can hide an outlying weight that still shapes the tail, so the untilted sum must pass too.
    if diagnostics.error_scale / (1 + diagnostics.Z) > SAFE_SKEW:
        return False
    skew, roughness = tilted_shape(total, root)
    return skew <= SAFE_SKEW and roughness <= SAFE_ROUGHNESS


def tilted_shape(total: WeightedSum, root: Saddlepoint) -> tuple[float, float]:
    """The tilted sum's Lyapunov ratio, and the share of the tail that its fine structure could move.

    The saddlepoint sees only the central lobe of the characteristic function. Binomial and Poisson terms have
    |phi(w)| <= exp(-sum v_i (1 - cos w a_i)), which one small FFT gives at all the frequencies beyond it.
    """
    law = total.law
    if not isinstance(law, _CountLaw) or law._shape.min() < 0:
        return math.inf, math.inf
    sd = math.sqrt(root.curvature)
    depth = abs(root.t) * sd
    grid, period = np.zeros(1 << 14), 2 * np.pi * sd
    third = tilted_variance_histogram(law._terms(total.weights, None, 0.0)[0], root.t, period, grid)
    spectrum = np.fft.rfft(grid).real
    frequencies = np.arange(4, min(grid.size // 8, int(400 * (1 + depth))))
    beyond = np.exp(spectrum[frequencies] - spectrum[0]) @ (1 / np.hypot(depth, frequencies)) / np.pi
    return third / sd**3, float(beyond * (2 + 2.5 * depth))
