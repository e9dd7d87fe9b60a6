"""A variant's coefficient with the covariates refitted, by maximum likelihood or with Firth's (1993) penalty.

It is Newton's method on the null model's `Curve`, in coordinates where the Hessian is nearly the identity: the slopes
of the null fit, and the genotype less its fit on the covariates under the current weights. With Q the covariates'
basis, a the adjusted genotype, u the samples' current scores and W their information, a step is

    for the covariates:   Q' u
    for the genotype:     (a' u - c' Q' u) / (a' W a - |c|^2),    where c = Q' W a,

and a then loses its part Q c. That costs two passes over the design, and no Hessian. The fixed point is the exact
maximum whether or not Q is renewed for the current W; only the covariates' leverages in Firth's penalty depend on that.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.kernels.variants.carriers import SEPARATION_PENALTY, curve_at
from pyspacrt.models.newton import FitError
from pyspacrt.models.regressors import LeastSquares

_EXACT_BELOW = 10_000
"""With fewer rows, a new basis at each step takes only milliseconds, and Firth's estimate is exact."""
_EXACT = 1e-12
"""The Newton decrement at which that exact estimate stops: the last step's squared length, in standard errors."""
_CLOSE = 1e-4
"""All other fits stop at this Newton decrement."""
_SLOW = 0.25
"""A step whose squared length is over this share of the last one's calls for a new basis."""
_STALE = 0.1
"""If the covariates seem to explain this share of the adjusted genotype, the weights have moved far from the basis."""
_LONGEST_MOVE = 2.0
"""One step moves no sample's linear predictor by more than this. Beyond it, the curve is far from its tangent."""
_MOST_STEPS = 60


class Refit(NamedTuple):
    beta: float
    standard_error: float
    """Wald's, from the information at the estimate."""
    shift: np.ndarray
    """Of each row's linear predictor, from the null fit."""


def refit(
    model: EffectModel, fit: LeastSquares, adjusted: np.ndarray, start: float, correction: float | None = None
) -> Refit:
    """Fit the genotype's coefficient from `start`, together with the covariates'. Raises FitError if that fails.

    fit          the fit on the covariates, weighted by about the null model's information
    adjusted     the genotype less any fit on them, with a value for each of the model's rows
    correction   a continuity correction, which is added to the genotype's score. SEPARATION_PENALTY then keeps the
                 estimate finite. With None, the estimate is Firth's, and the model must be logistic.
    """
    curve = model.curve
    assert curve is not None
    always_renews_basis = adjusted.size < _EXACT_BELOW
    tolerance = _EXACT if always_renews_basis and correction is None else _CLOSE
    beta = start
    shift = start * adjusted
    last_decrement = np.inf
    needs_new_basis = False
    for _ in range(_MOST_STEPS):
        fall, weights = curve_at(curve.variance, curve.shape, curve.sign, shift)
        has_new_basis = always_renews_basis or needs_new_basis
        if has_new_basis:
            fit = LeastSquares(fit.regressors, weights)
            adjusted = fit.residual(adjusted)
        else:
            fit = fit.with_levels_reweighted(weights)
        scores = model.score - fall
        weighted = weights * adjusted
        information = weighted @ adjusted

        # The penalty's parts of the genotype's score and information.
        if correction is None:
            # Firth's adds h (1/2 - mean) to each score, where h is the row's leverage, and acts as h more rows.
            # The null fit's means are the curve's shapes, and they have since risen by `fall`.
            leverages = weights * fit.squared_lengths() + weighted * adjusted / information
            scores += leverages * (0.5 - curve.shape[:, 0] - fall)
            penalty_score = 0.0
            penalty_information = (leverages * weighted) @ adjusted
        else:
            penalty_score = correction - SEPARATION_PENALTY * beta**7
            penalty_information = 7 * SEPARATION_PENALTY * beta**6

        # Q' u and c. With an old basis, a large c shows that the weights have moved too far from its own.
        covariate_steps, overlap = fit.slopes(np.array([scores, weighted]))
        explained = overlap @ overlap
        if not (has_new_basis or explained < _STALE * information):
            needs_new_basis = True
            continue

        # The genotype's step, from its efficient score and information.
        efficient_score = scores @ adjusted - overlap @ covariate_steps
        penalised_score = penalty_score + efficient_score
        information -= explained
        if not information > 0:
            break
        step = penalised_score / (information + penalty_information)
        decrement = penalised_score * step + covariate_steps @ covariate_steps

        # What both steps do to the linear predictor, which is damped if that is too much.
        move, overlap_fit = fit.fitted(np.array([covariate_steps, overlap]))
        adjusted = adjusted - overlap_fit
        move += step * adjusted
        longest_move = np.abs(move[weights > 0]).max(initial=1e-300)
        damping = min(1.0, _LONGEST_MOVE / longest_move)
        beta = beta + damping * step
        shift = shift + damping * move

        if decrement < tolerance:
            return Refit(float(beta), float(information**-0.5), shift)
        needs_new_basis = decrement > _SLOW * last_decrement
        last_decrement = decrement
    raise FitError("The effect size did not converge.")
