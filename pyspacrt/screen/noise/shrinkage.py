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
"""From far under the standard error of any target, to a twentyfold difference between samples."""
_LOG_TAUS = np.log(TAUS)
_STEP = _LOG_TAUS[1] - _LOG_TAUS[0]
_KNOTS = slice(None, None, 3)
"""A log likelihood is smooth in log tau, so it is computed at these places and interpolated."""
PRECISE_GENES = 500
"""So many, the best measured, give what all genes have in common."""
_TYPICAL_SPREAD = 0.5
"""Of log tau among genes, before any data. It is limma's usual 4 prior degrees of freedom or so."""
_COMPOSITE_SPREAD = 1.5
"""Of a gene set's log tau about a typical gene's. Two of these span what sums of 400 genes can cancel or add up."""


class Variance(NamedTuple):
    """A variance that is not known exactly."""

    mean: np.ndarray
    uncertainty: np.ndarray
    """The variance of that variance."""

    def at(self, places: np.ndarray) -> "Variance":
        return Variance(self.mean[places], self.uncertainty[places])

    def of_one_unit(self, unevenness: float) -> "Variance":
        """Times an independent factor with the mean 1 and this variance."""
        return Variance(self.mean, self.uncertainty + unevenness * (self.uncertainty + self.mean**2))


def scale_scores(ratios: np.ndarray, noise_shares: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each unit, the score and the information of a factor on its tau^2 in all genes.

    The arrays are genes x units: the squared deviations over their variances, the shares of those that are noise, and
    their degrees of freedom.
    """
    return np.sum(weights * noise_shares * (ratios - 1), axis=0) / 2, np.sum(weights * noise_shares**2, axis=0) / 2


def unevenness(ratios: np.ndarray, noise_shares: np.ndarray, weights: np.ndarray) -> float:
    """The variance of a factor that each guide, or each sample, has on the tau^2 of all genes.

    Some are noisier than others, and genes that move together make it seem so. Either way, many genes say less of the
    next one than if they were independent. A unit's score, from `scale_scores`, has the variance I + unevenness I^2,
    where I is its information. The units' estimates by moments are averaged by their reliability, together with one
    more unit, whose factor is exponentially distributed.
    """
    scores, information = scale_scores(ratios, noise_shares, weights)
    excess = max(np.sum((scores**2 - information) / (1 + information) ** 2), 0)
    return float((1 + excess) / (1 + np.sum((information / (1 + information)) ** 2)))


def posterior_variance(log_posterior: np.ndarray) -> Variance:
    """The mean and variance of tau^2, for each row. The rows need not be normalised."""
    chances = softmax(log_posterior, axis=-1)
    mean = chances @ TAUS**2
    return Variance(mean, np.maximum(chances @ TAUS**4 - mean**2, 0))


def on_grid(log_likelihood: Callable[[float], np.ndarray]) -> np.ndarray:
    """Rows x TAUS, from a function that gives every row's log likelihood at one value of tau^2."""
    at_knots = np.column_stack([log_likelihood(float(tau) ** 2) for tau in TAUS[_KNOTS]])
    return at_knots @ _spline_weights()


@cache
def _spline_weights() -> np.ndarray:
    """Knots x TAUS: the cubic spline, as a linear map."""
    knots = _LOG_TAUS[_KNOTS]
    # A cubic spline is a cubic plus a truncated cube at each inner knot. Two are left out, as in not-a-knot splines.
    points = np.append(knots, _LOG_TAUS)[:, None]
    basis = np.hstack([points ** np.arange(4), np.maximum(points - knots[2:-2], 0) ** 3])
    return np.linalg.solve(basis[: knots.size].T, basis[knots.size :].T)


def normal_log_likelihood(squares: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of centred normal values with these squares, less a constant."""
    return -0.5 * (np.log(variances) + squares / variances)


def composite_prior(typical_variance: float) -> np.ndarray:
    """For a weighted sum of genes, from the tau^2 of a typical gene. Both are in units of one cell's variance."""
    centre = np.log(max(typical_variance, TAUS[0] ** 2)) / 2
    return _log_priors(np.array([centre]), _COMPOSITE_SPREAD)[0]


def shrunk_posteriors(log_likelihoods: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Genes x TAUS, from the genes' own log likelihoods and genes x features, which are centred logarithms."""
    likelihoods = softmax(log_likelihoods, axis=1) + 1e-300
    level, slopes, spread, _ = _hyperparameters(likelihoods, features)
    offsets = features @ slopes
    # The grid of levels passes through the mode, which is all that counts when the level is well known.
    levels = _LOG_TAUS + (level - _LOG_TAUS[0]) % _STEP

    def priors_at(candidate: float) -> np.ndarray:
        return np.exp(_log_priors(candidate + offsets, spread))

    evidence = np.column_stack([np.sum(priors_at(candidate) * likelihoods, axis=1) for candidate in levels])
    by_level = np.log(evidence + 1e-300)
    # A gene's prior comes from the other genes, so that its own data count once.
    level_chances = softmax(by_level.sum(axis=0) - by_level, axis=1)
    priors = np.full(likelihoods.shape, 1e-300)
    for candidate, chances in zip(levels, level_chances.T, strict=True):
        if chances.max() > 1e-9:
            priors += chances[:, None] * priors_at(candidate)
    return np.log(priors) + log_likelihoods


def log_evidence(log_likelihoods: np.ndarray, features: np.ndarray) -> float:
    """The largest log marginal likelihood of all the genes."""
    of_shapes = _hyperparameters(softmax(log_likelihoods, axis=1) + 1e-300, features)[-1]
    return of_shapes + logsumexp(log_likelihoods, axis=1).sum()


def _log_priors(centres: np.ndarray, spread: float) -> np.ndarray:
    return log_softmax(-0.5 * ((_LOG_TAUS - centres[:, None]) / spread) ** 2, axis=1)


def _hyperparameters(likelihoods: np.ndarray, features: np.ndarray) -> tuple[float, np.ndarray, float, float]:
    """The level, slopes and spread that maximise the marginal likelihood, under standard normal priors; and its log.

    Those priors are on the slopes and on log(spread / _TYPICAL_SPREAD). They matter only when genes are few.
    """
    from scipy.optimize import minimize

    def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        level, log_spread, slopes = parameters[0], parameters[1], parameters[2:]
        spread = _TYPICAL_SPREAD * np.exp(log_spread)
        scores = (_LOG_TAUS - (level + features @ slopes)[:, None]) / spread
        priors = softmax(-0.5 * scores**2, axis=1)
        joint = priors * likelihoods
        evidence = joint.sum(axis=1, keepdims=True)
        # The gradient of a log evidence is the posterior mean of the prior's score, less its prior mean.
        pulls = (joint / evidence - priors) * scores
        by_centre = pulls.sum(axis=1) / spread
        gradient = np.r_[by_centre.sum(), np.sum(pulls * scores), by_centre @ features]
        penalised = np.r_[0, parameters[1:]]
        return penalised @ penalised / 2 - np.log(evidence).sum(), penalised - gradient

    # The search starts above any likely level, since the likelihood is flat far below it.
    start = np.zeros(2 + features.shape[1])
    narrowest = np.log(_STEP / _TYPICAL_SPREAD)
    bounds = [(_LOG_TAUS[0], _LOG_TAUS[-1]), (narrowest, None), *[(None, None)] * features.shape[1]]
    start[0] = _LOG_TAUS[np.argmax(np.log(likelihoods).sum(axis=0))].clip(np.log(0.03))
    options = {"ftol": 1e-14, "gtol": 1e-7}
    found = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x[0], found.x[2:], _TYPICAL_SPREAD * np.exp(found.x[1]), -found.fun


def trend_features(cell_variances: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """Genes x 2: the logarithms of a cell's coefficient of variation, with Poisson noise and without.

    Clones pass on a share of the second. Both are centred on the genes that say most about tau.
    """
    features = np.log(np.column_stack([cell_variances, dispersions + LEAST_DISPERSION])) / 2
    return features - np.average(features, axis=0, weights=1 / cell_variances)
