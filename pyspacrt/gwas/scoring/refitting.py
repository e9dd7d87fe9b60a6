"""A variant's coefficient with the covariates refitted, by maximum likelihood or by Firth's penalised likelihood.

It is Newton's method on the null model's `Curve`, in coordinates where the Hessian is nearly the identity: the slopes
of the null fit, and the genotype less its fit on the covariates under the current weights. A step then costs two passes
over the design, and no Hessian. The fixed point is the exact maximum whether or not those coordinates are renewed; only
the covariates' leverages in Firth's penalty depend on them.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.kernels.variants.carriers import WALL, curve_at
from pyspacrt.models.newton import FitError
from pyspacrt.models.regressors import LeastSquares

_EXACT_BELOW = 10_000
"""With fewer rows, new coordinates at each step take only milliseconds, and Firth's estimate is exact."""
_EXACT, _CLOSE = 1e-12, 1e-4
"""A last step's squared length, in standard errors: with new coordinates at each step, and without."""
_SLOW = 0.25
"""A step whose squared length is over this share of the last one's calls for new coordinates."""
_STALE = 0.1
"""So does a genotype of which the covariates seem to explain this share again, as the weights have moved far."""
_LONGEST_MOVE = 2.0
"""Of anyone's linear predictor in one step. Beyond it, the curve is far from its tangent."""
_MOST_STEPS = 60


class Refit(NamedTuple):
    beta: float
    standard_error: float
    shift: np.ndarray
    """Of each row's linear predictor, from the null fit."""


def refit(
    model: EffectModel, fit: LeastSquares, adjusted: np.ndarray, start: float, pull: float | None = None
) -> Refit:
    """`fit` is weighted by about the null model's information, and `adjusted` is the genotype less any fit on it.

    With a `pull`, that is added to the genotype's score, and WALL keeps the estimate finite. Without, it is Firth's.
    """
    assert (curve := model.curve) is not None
    is_exact = adjusted.size < _EXACT_BELOW
    beta, shift = start, start * adjusted
    last, is_slow = np.inf, False
    for _ in range(_MOST_STEPS):
        fall, weights = curve_at(*curve, shift)
        if is_fresh := is_exact or is_slow:
            fit = LeastSquares(fit.regressors, weights)
            adjusted = fit.residual(adjusted)
        else:
            fit = fit.with_levels_reweighted(weights)
        scores, weighted = model.score - fall, weights * adjusted
        information = weighted @ adjusted
        slope, bend = (0.0, 0.0) if pull is None else (pull - WALL * beta**7, 7 * WALL * beta**6)
        if pull is None:
            # The penalty adds h (1/2 - mean) to each score, where h is the row's leverage, and acts as h more rows.
            leverages = weights * fit.squared_lengths() + weighted * adjusted / information
            scores += leverages * (0.5 - curve.shape[:, 0] - fall)
            bend = (leverages * weighted) @ adjusted
        moves, overlap = fit.slopes(np.array([scores, weighted]))
        if not (is_fresh or overlap @ overlap < _STALE * information):
            is_slow = True
            continue
        slope += scores @ adjusted - overlap @ moves
        information -= overlap @ overlap
        if not information > 0:
            break
        step = slope / (information + bend)
        decrement = slope * step + moves @ moves
        move, rest = fit.fitted(np.array([moves, overlap]))
        adjusted = adjusted - rest
        move += step * adjusted
        damping = min(1.0, _LONGEST_MOVE / np.abs(move[weights > 0]).max(initial=1e-300))
        beta, shift = beta + damping * step, shift + damping * move
        if decrement < (_EXACT if is_exact and pull is None else _CLOSE):
            return Refit(float(beta), float(information**-0.5), shift)
        last, is_slow = decrement, decrement > _SLOW * last
    raise FitError("The effect size did not converge.")
