"""When the tails "checked" and "auto" keep the saddlepoint. docs/tails.md says how the limits were measured."""

import math
from statistics import NormalDist
from typing import TypeVar

import numpy as np

from pyspacrt.kernels.fourier import tilted_variance_histogram
from pyspacrt.tails.laws import Normal, _CountLaw
from pyspacrt.tails.sums import Saddlepoint, WeightedSum

SAFE_ERROR_SCALE = 0.05
SAFE_SKEW = 0.5
SAFE_ROUGHNESS = 0.02
CHECKED_ERROR_SCALE = 0.1
"""Even on a lattice, its worst case, the saddlepoint is off by about half of the error scale."""
CHECKED_GAP = math.log(1.03)
"""A saddlepoint this close to the exact tail, in logs, is kept."""
SMOOTH_SKEW, SMOOTH_TILT, SMOOTH_DAMPING = 0.35, 3.0, 7.0
"""A scan skips the check, which would keep the saddlepoint, when the sum has no more skew than this, no term is
tilted further, and its characteristic function is under exp(-damping) at the frequencies of whole counts."""
MARGIN = 1.25
_LARGEST_DOUBT = 7.0

Values = TypeVar("Values", float, np.ndarray)


def seems_small(log_pvalue: Values, z: Values, skew: Values, level: float) -> np.ndarray:
    """Whether an approximate p-value is under `level`, or near enough for its error to hide that."""
    doubt = np.minimum(skew * (1 + np.abs(z)), _LARGEST_DOUBT)
    return np.asarray(log_pvalue < np.log(MARGIN * level * (1 + doubt)))


def may_be_masked(z: Values, skew: Values, level: float, alternative: str) -> np.ndarray:
    """Whether large, unlikely terms could hold so much of the variance that a modest z is extreme for the others.

    Events of total probability q that hold a share f of the variance make the skew at least f^1.5 / sqrt(q).
    """
    unlikely = min(2 * level, 1.0)
    share = np.minimum(skew * skew * unlikely, 1.0) ** (1 / 3)
    depth = np.abs(z) if alternative == "two-sided" else z if alternative == "greater" else -z
    one_side = min(MARGIN * level / (2 if alternative == "two-sided" else 1), 0.999)
    extreme = -NormalDist().inv_cdf(one_side) * np.sqrt(1 - share)
    return np.asarray((depth + np.sqrt(share * unlikely) >= extreme) | (share == 1))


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
    grid = np.zeros(1 << 14)
    period = 2 * np.pi * sd
    third = tilted_variance_histogram(law._terms(total.weights, None, 0.0)[0], root.t, math.inf, period, grid)
    spectrum = np.fft.rfft(grid).real
    frequencies = np.arange(4, min(grid.size // 8, int(400 * (1 + depth))))
    beyond = np.exp(spectrum[frequencies] - spectrum[0]) @ (1 / np.hypot(depth, frequencies)) / np.pi
    return third / sd**3, float(beyond * (2 + 2.5 * depth))
