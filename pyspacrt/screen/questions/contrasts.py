"""Quasi-likelihood ratio tests (Wedderburn 1974) that several rates fit one log-linear model.

A *class* is a set of cells with one mean: the treated or the control cells of one *group*, such as a cell type; or the
cells with neither, one or both of two targets. It has a *rate*: its total count over the count that the gene's fit
expects. At the mean m it has

    Var(rate) = linear m + quadratic m^2,

and the slope of its quasi-likelihood in log m, its *score*, is (rate - m) / (linear + quadratic m); see
`pair_tests.rates`. There are two null hypotheses:

    equal_folds         m_treated / m_control is the same in every group
    product_of_folds    m_both / m_neither = (m_first / m_neither) (m_second / m_neither)

Each is fitted by a root search in one variable. The statistic is the sum of the classes' deviances, each over its
Bartlett factor. It is referred to an F distribution, which allows for the error in the variances.

Under these null hypotheses the targets may have effects, so resampling the treatment cannot give the null distribution,
and the tests rest on the variances. A treated class gets the larger of two dispersions: that of its cells, and that
which the null hypothesis implies. The first guards against one outlying cell. The second guards against a class that
happens to have none of the cells that *escape*, in which the perturbation has no effect. `equal_folds` makes that
choice itself, and `interactions` makes it for `product_of_folds`. See "Tests" in docs/screen_methods.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyspacrt.screen.noise.moderation import Extra, moderated_log_tails
from pyspacrt.screen.pair_tests.rates import PairRates, Rate

SIGNS = np.array([1, -1, -1, 1])[:, None]
"""The classes' signs in a log interaction: cells with neither target, the first, the second and both."""

_HALVINGS = 36
"""The bracket of a root is halved this often, which leaves 1.5e-11 of its width."""
_WIDEST_LOG_FOLD = 20.0
"""The common log fold change is searched for within this of 0."""
_KURTOSIS = 5.0
"""The assumed kurtosis less 1, which for normal values would be 2. The variance of n cells has a squared relative error
of this over n."""
_LEAST_QUADRATIC = 1e-12
"""Keeps the bracket of a score finite for a class without overdispersion."""
_TINY = 1e-300


class Contrast(NamedTuple):
    """An entry for each test. Both are NaN where there is none."""

    chi_square: np.ndarray
    """The statistic, after the division in `_moderated_test`."""
    log_pvalue: np.ndarray


class GroupFolds(NamedTuple):
    """The tests of equal fold changes."""

    contrast: Contrast
    common_fold: np.ndarray
    """Each test's fold change under the null hypothesis."""
    departures: np.ndarray
    """Groups x tests: each group's part of the chi-square, before the division in `_moderated_test`."""


def _root(falling: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where a falling function crosses 0 between `low` and `high`. It is by bisection, for all the tests at once."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_below_root = falling(middle) > 0
        low = np.where(is_below_root, middle, low)
        high = np.where(is_below_root, high, middle)
    return (low + high) / 2


def _moderated_test(
    chi_square: np.ndarray, freedom: np.ndarray, dispersion_error: np.ndarray, noise_error: np.ndarray
) -> Contrast:
    """Refer each chi-square to the F distribution that allows for the error in its variance.

    The last two are that variance's squared relative errors: from the cells' dispersion, and from the random effects.
    `moderated_log_tails` takes a statistic over the posterior mean of its variance. The random effects' part is such a
    mean already. But the dispersion is an unbiased estimate, and given that, the true variance has a mean of about
    1 + `dispersion_error` times the estimated one. So the statistic is first divided by that factor.
    """
    scaled = chi_square / (1 + dispersion_error)
    return Contrast(scaled, moderated_log_tails(scaled, freedom, dispersion_error + noise_error))


def equal_folds(rates: PairRates, noise: Extra, is_used: np.ndarray) -> GroupFolds:
    """Test whether the fold change is the same in all the groups that are used. All arrays are groups x tests.

    `noise` is the variance that random effects add to each group's log fold change. Under the null hypothesis each
    group has its control mean, and its treated mean is one common fold change times that. With k groups, the statistic
    has k - 1 degrees of freedom.
    """
    # The groups that are not used get harmless values, and no weight.
    rates = PairRates(*(np.where(is_used, values, 1.0) for values in rates))
    noise = Extra(*np.where(is_used, noise, 0))

    gene_dispersion = np.fmax(rates.fitted_dispersion, rates.control_dispersion)
    implied_dispersion = _implied_dispersion(rates, gene_dispersion, is_used)
    treated_dispersion = np.fmax(implied_dispersion, rates.treated_dispersion)
    treated = Rate(rates.treated, 1 / rates.counts, treated_dispersion / rates.cells + noise.variance)
    control = Rate(rates.control, 1 / rates.control_counts, gene_dispersion / rates.control_cells)

    fold, control_mean = _fit_common_fold(treated, control, is_used)
    treated_mean = fold * control_mean
    departures = is_used * (treated.chi_square(treated_mean) + control.chi_square(control_mean))

    # The variance of treated - fold * control. The part that counts as estimated from the few treated cells is that of
    # the implied dispersion beyond the gene's. It is pooled over the groups, so it rests on all their treated cells.
    variance = treated.variance(treated_mean) + fold**2 * control.variance(control_mean)
    estimated_share = (implied_dispersion - gene_dispersion) / rates.cells * treated_mean**2 / variance
    largest_share = np.max(is_used * estimated_share, axis=0)
    n_treated_cells = np.sum(is_used * rates.cells, axis=0)
    dispersion_error = largest_share**2 * _KURTOSIS / n_treated_cells
    noise_error = _welch_error(variance / treated_mean**2, noise.uncertainty, is_used)

    n_groups = is_used.sum(axis=0)
    has_test = n_groups > 1
    freedom = np.where(has_test, n_groups - 1, np.nan)
    chi_square = np.where(has_test, departures.sum(axis=0), np.nan)
    contrast = _moderated_test(chi_square, freedom, dispersion_error, noise_error)
    return GroupFolds(contrast, np.where(has_test, fold, np.nan), departures)


def _implied_dispersion(rates: PairRates, gene_dispersion: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Groups x tests: the treated cells' dispersion, if the effect is the same in every group.

    An effect that differs from cell to cell multiplies 1 + dispersion by one factor in every group. That factor is
    estimated by a weighted mean of the groups', and is at least 1. A group of n cells with the mean count c has the
    weight n (c / (1 + c))^2, since small counts say little of a dispersion.
    """
    factors = (1 + rates.treated_dispersion) / (1 + gene_dispersion)
    counts_a_cell = rates.treated * rates.counts / rates.cells
    weights = is_used * rates.cells * (counts_a_cell / (1 + counts_a_cell)) ** 2
    total_weight = np.maximum(weights.sum(axis=0), _TINY)
    common_factor = np.nansum(weights * factors, axis=0) / total_weight
    return np.maximum(common_factor, 1) * (1 + gene_dispersion) - 1


def _fit_common_fold(treated: Rate, control: Rate, is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximum quasi-likelihood fit with one fold change: that for each test, and groups x tests of control means.

    It is the fold change at which the groups' scores add up to 0.
    """

    def total_score(log_fold: np.ndarray) -> np.ndarray:
        return np.sum(is_used * _profile_scores(treated, control, np.exp(log_fold)), axis=0)

    widest = np.full(is_used.shape[1], _WIDEST_LOG_FOLD)
    fold = np.exp(_root(total_score, -widest, widest))
    scores = _profile_scores(treated, control, fold)
    # These two are equal but for rounding, which can leave either at 0 or below where a rate is next to 0.
    from_control = control.mean_with_score(-scores)
    from_treated = treated.mean_with_score(scores) / fold
    control_mean = np.maximum(from_control, from_treated)
    return fold, np.maximum(control_mean, _TINY)


def _profile_scores(treated: Rate, control: Rate, fold: np.ndarray) -> np.ndarray:
    """Groups x tests: each group's score for the log fold change, once its control mean is fitted.

    At that fit the treated cells have some score s, and the control cells have -s. So s solves

        treated.mean_with_score(s) = fold * control.mean_with_score(-s),

    which is the quadratic equation a s^2 - b s + c = 0. Its root is written so that it also holds at a = 0.
    `positive` is the observed rate, kept just above 0.
    """
    a = treated.linear * control.quadratic - fold * control.linear * treated.quadratic
    b_treated = treated.linear + treated.positive * control.quadratic
    b_control = control.linear + control.positive * treated.quadratic
    b = b_treated + fold * b_control
    c = treated.positive - fold * control.positive
    discriminant = np.maximum(b**2 - 4 * a * c, 0)
    return 2 * c / (b + np.sqrt(discriminant))


def _welch_error(log_variance: np.ndarray, uncertainty: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """For each test, the squared relative error that the random effects leave in its statistic's scale.

    The arrays are groups x tests: the variance V of each log fold change (not a log of V), and the variance of the
    estimate of V. Each group measures its noise apart, so their errors combine as in Welch's (1951) test. The result is
    2 over its denominator degrees of freedom. For k groups, with the leverages h = (1 / V) / sum (1 / V), that is

        3 sum (1 - h)^2 Var[V] / V^2 / (k^2 - 1).
    """
    n_groups = is_used.sum(axis=0)
    precision = is_used / log_variance
    leverage = precision / np.sum(precision, axis=0)
    terms = (1 - leverage) ** 2 * uncertainty / log_variance**2
    return 3 * np.sum(terms, axis=0) / (n_groups**2 - 1)


def product_of_folds(
    classes: Rate, estimated_quadratic: np.ndarray, cells: np.ndarray, uncertainty: np.ndarray
) -> Contrast:
    """Test whether two targets' joint fold change is the product of their single ones, on one degree of freedom.

    The first three arguments are classes x tests, in the order of SIGNS. `estimated_quadratic` is the part of each
    class's quadratic variance that is estimated from its `cells`. The random effects add a variance to the log
    interaction, sum sign log m, and `uncertainty` is, for each test, the variance of the estimate of that.

    The null hypothesis is the constraint sum sign log m = 0. At the fit, each class's score is its sign times one
    Lagrange multiplier, so the search is for the multiplier at which the means meet the constraint.
    """

    def means_at(multiplier: np.ndarray) -> np.ndarray:
        return np.maximum(classes.mean_with_score(SIGNS * multiplier), _TINY)

    def log_interaction(multiplier: np.ndarray) -> np.ndarray:
        return np.sum(SIGNS * np.log(means_at(multiplier)), axis=0)

    # A class's mean is infinite at its least score, and 0 at its greatest. The multiplier must keep all four between.
    least_score = -1 / np.maximum(classes.quadratic, _LEAST_QUADRATIC)
    greatest_score = classes.positive / classes.linear
    low = np.where(SIGNS > 0, least_score, -greatest_score).max(axis=0)
    high = np.where(SIGNS > 0, greatest_score, -least_score).min(axis=0)
    means = means_at(_root(log_interaction, low, high))
    chi_square = classes.chi_square(means).sum(axis=0)

    # The variance of the log interaction, and its squared relative errors as by Satterthwaite.
    log_variance = np.sum(classes.linear / means + classes.quadratic, axis=0)
    estimated_shares = estimated_quadratic / log_variance
    dispersion_error = np.sum(estimated_shares**2 * _KURTOSIS / cells, axis=0)
    noise_error = uncertainty / log_variance**2
    return _moderated_test(chi_square, np.ones(chi_square.size), dispersion_error, noise_error)
