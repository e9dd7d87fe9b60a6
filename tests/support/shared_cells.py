"""Shared fits of small arrays, for the tests of a screen's parts."""

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.screen.pair_tests.low_rank import LowRank
from pyspacrt.screen.pair_tests.shared_fits import SharedFits
from pyspacrt.screen.pair_tests.term_sums import Pairs, TermSums


def fitted_targets(x, covariates, controls=None):
    """`x` is cells x targets."""
    design = build_design(parse_covariates(covariates, len(x)))
    shared = SharedFits(design, sparse.csc_array(x.astype(np.float32)), controls, is_quick=False)
    shared._fit_some(np.arange(x.shape[1]))
    return shared


def summarised_sum(a, n_treated, observed=None):
    """One pair without covariates, whose first cells are treated. `observed` replaces their sum of the residuals."""
    shared, first = fitted_targets(np.c_[np.arange(a.size) < n_treated], None), np.array([0])
    pairs = Pairs(first, first, np.array([a[:n_treated].sum() if observed is None else observed]))
    return TermSums(shared, LowRank(shared.design, shared.coefficients, first), a[None].copy(), pairs, ScanOptions())
