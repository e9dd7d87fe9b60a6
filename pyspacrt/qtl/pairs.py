"""One gene's tests against the variants of its window: scores and p-values.

The notation is that of `null_model` and `adjusted_variants`. With P the precision of the residuals, which is the
identity unless donors are related, a pair has the score S = r'Pe, the information r'Pr, and the partial correlation

    rho = S / sqrt(r'Pr e'Pe).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyspacrt.models.strata import varies_along
from pyspacrt.qtl.adjusted_variants import OK, AdjustedVariants
from pyspacrt.qtl.donors import Donors
from pyspacrt.qtl.permutation import Observed, Shapes, permutation_tails
from pyspacrt.tails.options import TailOptions

_BY_CHANCE = 2.0
"""In standard deviations."""
_LEAST = 1e-12
"""This stands for 0 in a divisor."""


class Pairs(NamedTuple):
    """Each array has an entry for each variant that was tested."""

    rows: np.ndarray
    """Their places in the window."""
    correlation: np.ndarray
    slope: np.ndarray
    """Of e on the genotype: S / r'Pr."""
    slope_error: np.ndarray
    """Its standard error by least squares."""
    score: np.ndarray
    """The |z| that has the p-value."""
    log_pvalue: np.ndarray
    tail: np.ndarray

    @property
    def best(self) -> int:
        """The test with the least p-value. Ties, as in perfect linkage, go to the correlation and then to the first."""
        near_least = np.flatnonzero(self.log_pvalue <= self.log_pvalue.min() * (1 - 1e-9))
        return int(near_least[np.argmax(np.abs(self.correlation[near_least]).round(9))])


class _Scores(NamedTuple):
    weighted_residuals: np.ndarray
    """Pe, for each donor."""
    residual_squares: float
    """e'Pe."""
    information: np.ndarray
    """r'Pr, for each variant of the window."""
    cluster_size: float = 1.0


def _scores(variants: AdjustedVariants, residuals: np.ndarray, donors: Donors, leads: Sequence[int]) -> _Scores:
    """By generalised least squares, given the variants in the rows `leads`."""
    if donors.spectrum is None or variants.rotated is None:
        return _Scores(residuals, residuals @ residuals, variants.squares)
    rotated = residuals @ donors.spectrum.vectors
    precisions, cluster_size = donors.spectrum.covariance(rotated)

    # P = D - B B', with D the precisions, and B a basis of the leads that is orthonormal under D, times D.
    roots = np.sqrt(precisions)[:, None]
    of_leads = roots * np.linalg.qr(roots * variants.rotated[list(leads)].T)[0]
    weighted = precisions * rotated - of_leads @ (rotated @ of_leads)
    information = np.einsum("vk,vk,k->v", variants.rotated, variants.rotated, precisions)
    information -= np.sum((variants.rotated @ of_leads) ** 2, axis=1)
    return _Scores(donors.spectrum.vectors @ weighted, rotated @ weighted, information, cluster_size)


def _variance_ratios(variants: AdjustedVariants, residuals: np.ndarray, donors: Donors) -> np.ndarray:
    """For a variant that is commoner where the residuals are larger: Var S, over its value under permutation.

    With the genotypes resampled given the covariates, Var S = sum Var(g_i) e_i^2. At the allele frequency p, Var(g_i)
    grows with the fitted genotype f_i at the rate 1 - 2p. So the ratio is

        1 + (1 - 2p) (sum f e^2 / sum e^2) / (r'r / n),    and at least 1,

    with the squares of the HC2 estimator. Each donor's f is fitted without that donor, as f - r h / (1 - h) at the
    leverage h, or a carrier's own residual would count against its test. A chance fit only adds noise. So, as in a
    GWAS, all of f counts only if Levene's test finds unequal variance, and otherwise the part that is beyond chance.
    """
    is_heteroscedastic = varies_along(donors.design, np.abs(residuals) / np.sqrt(1 - donors.leverages))
    rows = slice(None) if is_heteroscedastic else np.flatnonzero(variants.concentration)
    squares = residuals**2 / (1 - donors.leverages)
    squares /= squares.sum()
    own_parts = variants.adjusted[rows] @ (squares * donors.leverages / (1 - donors.leverages))
    fit_where_large = np.zeros(variants.status.size)
    fit_where_large[rows] = variants.loadings[rows] @ (squares @ donors.basis) - own_parts
    if not is_heteroscedastic:
        fit_where_large *= variants.concentration
    mean_variance = np.maximum(variants.squares, _LEAST) / residuals.size
    return 1 + np.maximum((1 - 2 * variants.counts.frequency) * fit_where_large / mean_variance, 0)


def _depth_ratios(shapes: Shapes, variances: np.ndarray) -> np.ndarray:
    """The same for a variant that is commoner in donors with more counts, whether or not a covariate marks them.

    By the model, the ratio is at most sum a^2 w / (sum a^2 mean w). Under permutation that has the mean 1 and the
    variance (kurt(a) + 2) cv(w)^2 / n, which the tail allows for already. So only its excess beyond chance counts: at t
    standard deviations, the share 1 - (_BY_CHANCE / t)^2.
    """
    relative = variances / variances.mean()
    if np.ptp(relative) == 0:
        return np.ones(shapes.squares.size)
    excess = shapes.squared @ relative.astype(np.float32) / np.maximum(shapes.squares, _LEAST) - 1
    by_chance = _BY_CHANCE**2 * (shapes.kurtosis + 2) * relative.var() / relative.size
    return 1 + np.maximum(excess - by_chance / np.maximum(excess, _LEAST), 0)


def score_pairs(
    variants: AdjustedVariants,
    residuals: np.ndarray,
    variances: np.ndarray,
    donors: Donors,
    options: TailOptions,
    leads: Sequence[int] = (),
) -> Pairs:
    """Test the window's variants. The residuals and `variants` must already be adjusted for the rows `leads`.

    `variances` are in proportion to those that the model gives the residuals.
    """
    rows = np.flatnonzero(variants.status == OK)
    weighted, residual_squares, information, cluster_size = _scores(variants, residuals, donors, leads)
    information = np.maximum(information[rows], _LEAST)
    scores = (variants.adjusted @ weighted)[rows]
    widening: np.ndarray | float = 1.0
    if options.tail != "normal":
        ratios = np.maximum(_variance_ratios(variants, weighted, donors), _depth_ratios(variants.shapes, variances))
        widening = np.sqrt(ratios[rows])
    correlation = scores / np.sqrt(information * residual_squares)
    z = scores / np.sqrt(variants.shapes.squares[rows] * np.mean(weighted**2))

    freedom = donors.degrees_of_freedom - len(leads)
    observed = Observed(z / widening, correlation / widening, freedom)
    tails = permutation_tails(weighted, variants.shapes, rows, observed, options, cluster_size)
    unexplained = residual_squares * np.maximum(1 - correlation**2, 0)
    slope_error = widening * np.sqrt(unexplained / freedom / information)
    return Pairs(rows, correlation, scores / information, slope_error, *tails)
