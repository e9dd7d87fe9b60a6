"""Empirical Bayes estimates of each gene's random-effect variance tau^2, in the spirit of Smyth (2004).

    log tau_j ~ Normal(level + slopes . features_j, spread^2)

Every likelihood, prior and posterior here is a row of logarithms on the grid TAUS. The slopes and the spread are at
their posterior mode. The level is averaged over, because a screen without noise only bounds it from above.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from pyspacrt.screen.preparation.depth import LEAST_DISPERSION

TAUS = np.geomspace(1e-3, 3, 46)
"""The grid of tau runs from far under any target's standard error to a twentyfold difference between samples."""
_LOG_TAUS = np.log(TAUS)
_STEP = _LOG_TAUS[1] - _LOG_TAUS[0]
_KNOTS = slice(None, None, 3)
"""A log likelihood is smooth in log tau, so it is computed at these places and interpolated."""
PRECISE_GENES = 500
"""So many genes, the best measured, give what all genes have in common."""
_TYPICAL_SPREAD = 0.5
"""The standard deviation of log tau among genes, before any data. It is about limma's usual 4 degrees of freedom."""
_COMPOSITE_SPREAD = 1.5
"""This is the standard deviation of a gene set's log tau about a typical gene's. Two of these span what sums of 400
genes can cancel or add up."""
_LEAST_START = 0.03
"""The search for the level starts at this tau or above, since the likelihood is flat far below the true level."""
_NOISY_START = 0.3
"""A second search starts at this tau. Precise genes without noise can lead the first to a local maximum, at which the
other genes' noise is lost too."""
_CLEAR_GAIN = 1.0
"""The second search must gain this much log likelihood. Without noise the likelihood is flat, and the two searches end
far apart with gains near 0.001, which must not decide between them."""
_NEGLIGIBLE_LEVEL = 1e-9
"""A level that has no more posterior probability than this, for any gene, is left out of the average."""
_TINY = 1e-300
"""It keeps a probability that has underflowed from having an infinite logarithm."""


class Variance(NamedTuple):
    """A variance that is not known exactly."""

    mean: np.ndarray
    """Its posterior mean."""
    uncertainty: np.ndarray
    """The variance of that variance."""

    def at(self, places: np.ndarray) -> "Variance":
        return Variance(self.mean[places], self.uncertainty[places])

    def of_one_unit(self, unevenness: float) -> "Variance":
        """That of one guide or sample: times an independent factor with the mean 1 and the variance `unevenness`."""
        second_moment = self.uncertainty + self.mean**2
        return Variance(self.mean, self.uncertainty + unevenness * second_moment)


def scale_scores(ratios: np.ndarray, noise_shares: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each unit, the score U and the Fisher information I of a factor on its tau^2 in all genes, at the factor 1.

    The arrays are genes x units: the squared deviations over their variances (r), the shares of those variances that
    come from tau^2 (s), and their degrees of freedom (w). Under the normal likelihood,

        U = sum w s (r - 1) / 2,    I = sum w s^2 / 2
    """
    scores = np.sum(weights * noise_shares * (ratios - 1), axis=0) / 2
    information = np.sum(weights * noise_shares**2, axis=0) / 2
    return scores, information


def unevenness(ratios: np.ndarray, noise_shares: np.ndarray, weights: np.ndarray) -> float:
    """The variance of a factor that each guide, or each sample, has on the tau^2 of all genes.

    Some are noisier than others, and genes that move together make it seem so. Either way, many genes say less of the
    next one than if they were independent. The arguments are those of `scale_scores`.

    A unit's score U has the variance I + unevenness I^2, so its estimate by moments is (U^2 - I) / I^2. Those estimates
    are averaged with the weights (I / (1 + I))^2, their squared reliabilities. One more unit, with the weight 1, has an
    exponentially distributed factor, whose variance is 1.
    """
    scores, information = scale_scores(ratios, noise_shares, weights)
    weighted_sum = np.sum((scores**2 - information) / (1 + information) ** 2)
    reliabilities = information / (1 + information)
    total_weight = np.sum(reliabilities**2)
    return float((1 + max(weighted_sum, 0)) / (1 + total_weight))


def posterior_variance(log_posterior: np.ndarray) -> Variance:
    """The mean and variance of tau^2, for each row. The rows need not be normalised."""
    probabilities = softmax(log_posterior, axis=-1)
    mean = probabilities @ TAUS**2
    second_moment = probabilities @ TAUS**4
    return Variance(mean, np.maximum(second_moment - mean**2, 0))


def on_grid(log_likelihood: Callable[[float], np.ndarray]) -> np.ndarray:
    """Rows x TAUS, from a function that gives every row's log likelihood at one value of tau^2.

    The function is called at the knots only, and a cubic spline in log tau fills in the rest.
    """
    at_knots = np.column_stack([log_likelihood(float(tau) ** 2) for tau in TAUS[_KNOTS]])
    return at_knots @ _spline_weights()


@cache
def _spline_weights() -> np.ndarray:
    """Knots x TAUS: the linear map from values at the knots to their cubic spline's values on the whole grid."""
    knots = _LOG_TAUS[_KNOTS]
    points = np.append(knots, _LOG_TAUS)[:, None]
    # A cubic spline is a cubic plus a truncated cube at each inner knot. Two are left out, as in not-a-knot splines.
    cubic = points ** np.arange(4)
    truncated_cubes = np.maximum(points - knots[2:-2], 0) ** 3
    basis = np.hstack([cubic, truncated_cubes])
    at_knots = basis[: knots.size]
    on_whole_grid = basis[knots.size :]
    return np.linalg.solve(at_knots.T, on_whole_grid.T)


def normal_log_likelihood(squares: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The log density of centred normal values with these squares and variances, without its term -log(2 pi) / 2."""
    return -0.5 * (np.log(variances) + squares / variances)


def composite_prior(typical_variance: float) -> np.ndarray:
    """The log prior on TAUS of a weighted sum of genes: log-normal, about the tau^2 of a typical gene.

    Both variances are in units of one cell's variance.
    """
    centre = np.log(max(typical_variance, TAUS[0] ** 2)) / 2
    return _log_priors(np.array([centre]), _COMPOSITE_SPREAD)[0]


def state_prior() -> np.ndarray:
    """The log prior on TAUS of a state's indicator: uniform in tau (Gelman 2006), up to the indicator's spread of 1.

    Clones and samples can differ in their states however alike their genes are, so the genes' tau is no guide here.
    """
    return log_softmax(np.where(TAUS <= 1, _LOG_TAUS, np.log(_TINY)))


def shrunk_posteriors(log_likelihoods: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Genes x TAUS: each gene's log posterior, not normalised, under the prior that all the genes give.

    `log_likelihoods` is genes x TAUS. `features` is genes x features, and is centred, as `trend_features` is. A gene's
    prior is a mixture over a grid of levels, which themselves have a flat prior.
    """
    likelihoods = _normalised(log_likelihoods)
    mode = _hyperparameters(likelihoods, features)
    offsets = features @ mode.slopes
    # The grid of levels passes through the mode, which is all that counts when the level is well known.
    levels = _LOG_TAUS + (mode.level - _LOG_TAUS[0]) % _STEP

    def priors_at(level: float) -> np.ndarray:
        return np.exp(_log_priors(level + offsets, mode.spread))

    # Genes x levels: each gene's marginal likelihood.
    marginals = np.column_stack([np.sum(priors_at(level) * likelihoods, axis=1) for level in levels])
    log_marginals = np.log(marginals + _TINY)
    # A gene's prior comes from the other genes, so that its data count once.
    of_other_genes = log_marginals.sum(axis=0) - log_marginals
    level_posteriors = softmax(of_other_genes, axis=1)

    priors = np.full(likelihoods.shape, _TINY)
    for level, probabilities in zip(levels, level_posteriors.T, strict=True):
        if probabilities.max() > _NEGLIGIBLE_LEVEL:
            priors += probabilities[:, None] * priors_at(level)
    return np.log(priors) + log_likelihoods


def log_evidence(log_likelihoods: np.ndarray, features: np.ndarray) -> float:
    """The penalised log marginal likelihood of all genes, at its maximum. The arguments are `shrunk_posteriors`'s."""
    mode = _hyperparameters(_normalised(log_likelihoods), features)
    removed_by_normalising = logsumexp(log_likelihoods, axis=1).sum()
    return mode.log_evidence + removed_by_normalising


def _normalised(log_likelihoods: np.ndarray) -> np.ndarray:
    """The likelihoods, scaled so that each row sums to 1."""
    return softmax(log_likelihoods, axis=1) + _TINY


def _log_priors(centres: np.ndarray, spread: float) -> np.ndarray:
    """Centres x TAUS: the log probabilities of log tau ~ Normal(centre, spread^2), normalised on the grid."""
    z = (_LOG_TAUS - centres[:, None]) / spread
    return log_softmax(-0.5 * z**2, axis=1)


class _Hyperparameters(NamedTuple):
    """Those of the prior at the top of this module."""

    level: float
    slopes: np.ndarray
    spread: float
    log_evidence: float
    """The penalised log marginal likelihood that they reach."""


def _hyperparameters(likelihoods: np.ndarray, features: np.ndarray) -> _Hyperparameters:
    """Maximise the marginal likelihood: the product over genes of sum over TAUS of prior x likelihood.

    The slopes and log(spread / _TYPICAL_SPREAD) are penalised by standard normal priors, which matter only when genes
    are few. The search is over the vector (level, that logarithm, slopes).
    """
    from scipy.optimize import minimize

    def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative penalised log marginal likelihood. The arrays here are genes x TAUS, or by gene."""
        level, log_spread = parameters[:2]
        slopes = parameters[2:]
        with np.errstate(over="ignore"):  # A trial step may go that far. Its prior is then flat.
            spread = _TYPICAL_SPREAD * np.exp(log_spread)
        centres = level + features @ slopes
        z = (_LOG_TAUS - centres[:, None]) / spread
        priors = softmax(-0.5 * z**2, axis=1)
        joint = priors * likelihoods
        marginals = joint.sum(axis=1, keepdims=True)

        # The gradient of a log marginal likelihood is the posterior mean of the prior's score, less its prior mean.
        # That score is z / spread for the centre, and z^2 for log spread.
        shifts = (joint / marginals - priors) * z
        by_centre = shifts.sum(axis=1) / spread
        by_log_spread = np.sum(shifts * z)
        gradient = np.r_[by_centre.sum(), by_log_spread, by_centre @ features]

        penalised = np.r_[0, parameters[1:]]
        loss = penalised @ penalised / 2 - np.log(marginals).sum()
        return loss, penalised - gradient

    n_slopes = features.shape[1]
    best_common_level = _LOG_TAUS[np.argmax(np.log(likelihoods).sum(axis=0))]
    start_levels = best_common_level.clip(np.log(_LEAST_START)), np.log(_NOISY_START)

    level_bounds = (_LOG_TAUS[0], _LOG_TAUS[-1])
    # The spread is at least the grid's step.
    spread_bounds = (np.log(_STEP / _TYPICAL_SPREAD), None)
    slope_bounds = [(None, None)] * n_slopes
    first, second = [
        minimize(
            loss_and_gradient,
            np.r_[level, np.zeros(1 + n_slopes)],
            jac=True,
            method="L-BFGS-B",
            bounds=[level_bounds, spread_bounds, *slope_bounds],
            options={"ftol": 1e-14, "gtol": 1e-7},
        )
        for level in start_levels
    ]
    optimum = second if second.fun < first.fun - _CLEAR_GAIN else first
    return _Hyperparameters(
        level=optimum.x[0],
        slopes=optimum.x[2:],
        spread=_TYPICAL_SPREAD * np.exp(optimum.x[1]),
        log_evidence=-optimum.fun,
    )


def trend_features(cell_variances: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """Genes x 2: the logarithms of a cell's coefficient of variation, with Poisson noise and without.

    The arguments have each gene's squares of those two. Clones pass on a share of the second. Both features are centred
    on the genes that say most about tau.
    """
    features = np.log(np.column_stack([cell_variances, dispersions + LEAST_DISPERSION])) / 2
    return features - np.average(features, axis=0, weights=1 / cell_variances)
