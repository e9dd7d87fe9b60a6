"""A variant's summarised terms against the sums over all its samples, with an intercept as the only covariate."""

import numpy as np
import pytest
from scipy import stats

from pyspacrt.gwas.scoring.neighbourhoods import _neighbourhoods
from pyspacrt.kernels.variants.variant_terms import QUARTER_COUNT, TraitRows, quarter_tallies, summarised_terms
from tests.support.small_scorers import regressors_of


def carriers_of(g):
    rows = np.flatnonzero(g)
    return np.array([0, rows.size]), rows.astype(np.uint32), g[rows]


def summary_and_gaps(g, chances, labels):
    """The gaps are those from the true second and third cumulants of the score."""
    n = g.size
    variance, skewness, kurtosis = stats.bernoulli.stats(chances, moments="vsk")
    cumulants = np.array([variance, skewness * variance**1.5, kurtosis * variance**2])
    fit, length = np.average(g, weights=variance), np.sqrt(variance.sum())
    groups = _neighbourhoods(np.full((n, 1), 1 / length), cumulants, labels.astype(np.int32))
    places = np.arange(n + 1, dtype=np.int32)
    regressors = regressors_of(n)
    coefficients = fit * np.eye(1, regressors.width)  # The kernel reads those of the padding too.
    trait = TraitRows(places, places[:n], regressors.arrays, np.ones(n), variance)
    terms = summarised_terms(carriers_of(g), np.array([[fit * length]]), coefficients, trait, groups, n + 6)
    found = [terms.copies * terms.weights**k @ cumulants[k - 2, terms.rows] for k in (2, 3)]
    return terms, np.abs(np.subtract(found, [(g - fit) ** k @ cumulants[k - 2] for k in (2, 3)]))


def test_the_declared_error_covers_carriers_who_are_unlike_the_rest_of_their_neighbourhood():
    chances = np.repeat([0.1, 0.3, 0.4], 100)
    terms, gaps = summary_and_gaps(1.0 * (chances == 0.4), chances, np.zeros(300))
    assert gaps[0] < 1e-12 and 0.1 < gaps[1] <= terms.cumulant_errors[0, 0] < 3 * gaps[1]


def test_a_neighbourhood_of_carriers_alone_adds_no_terms():
    g = 1.0 * (np.arange(100) < 20)
    terms, gaps = summary_and_gaps(g, np.full(100, 0.5), g)
    assert np.isfinite(terms.cumulant_errors).all() and gaps == pytest.approx(0, abs=1e-12)


def test_only_dosages_that_round_to_an_allele_are_counted_as_large():
    g = np.array([0.01, -0.3, 0.45, 0.55, -0.55, 1, 2, 0])
    tallies = quarter_tallies(carriers_of(g), np.array([0]), np.zeros(1), np.zeros(g.size, np.int16), 1)
    assert tallies[0, 0, QUARTER_COUNT] == np.count_nonzero(np.rint(g))
