"""Screens as release 0.2.0 analysed them: without today's safeguards, and with two other defaults."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyspacrt.options.screen import ScreenOptions
from pyspacrt.screen.safeguards import ScreenSafeguards

_MODEL_CELLS = 60
"""The negative-binomial model counts as much as this many cells' observed spread."""
_STUDENT_WIDENING = 2.42
"""(1.96^2 + 1) / 2. With nu degrees of freedom, Student's 97.5% quantile squared is about 1.96^2 (1 + this / nu)."""
_SKEW_WIDENING = 4
_MOST_SQUARED_CV = 0.2


def _widened_variance(by_model: np.ndarray, squares: np.ndarray, sums: Any) -> np.ndarray:
    """The variance of the treated cells' total: the model's and the sandwich, pooled by their degrees of freedom.

    It is widened to Student's quantile, by one count, and by a multiple of its squared coefficient of variation.
    """
    degrees_of_freedom = sums.cells - 1 + _MODEL_CELLS
    variance = (sums.cells * squares + _MODEL_CELLS * by_model) / degrees_of_freedom
    variance *= 1 + _STUDENT_WIDENING / degrees_of_freedom
    variance += sums.poisson_variance / sums.expected
    squared_cv = np.minimum(variance / sums.observed**2, _MOST_SQUARED_CV)
    return variance * (1 + _SKEW_WIDENING * squared_cv)


SAFEGUARDS = ScreenSafeguards(
    separates_wells=False,
    control_labels=("non_targeting", "nontargeting", "nt", "ntc"),
    ignores_fillers=False,
    shares_fits_under_load=False,
    corrects_for_leverage=False,
    treated_variance=_widened_variance,
    bounds_fold_change=False,
    q_values_for_discoveries_only=False,
)
_MAX_GENE_SHARE = 0.05
"""That release's default for the option `max_gene_share`."""


def with_its_defaults(options: ScreenOptions) -> ScreenOptions:
    """Fill in the options that the user left unset as that release did.

    Depth was the UMIs of all but the largest genes, and guide noise was not allowed for.
    """
    max_gene_share = _MAX_GENE_SHARE if options.max_gene_share is None else options.max_gene_share
    guide_noise = options.guide_noise or "none"
    return replace(options, max_gene_share=max_gene_share, guide_noise=guide_noise)
