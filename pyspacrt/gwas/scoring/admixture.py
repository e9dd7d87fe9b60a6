"""SPAmix: a retrospective score test for admixed cohorts, at each sample's individual allele frequency.

The trait's residuals r are held fixed. Each genotype g is resampled as Binomial(2, f), at that sample's frequency f:

    S = sum r (g - 2 f),    Var S = 2 sum r^2 f (1 - f).

f is estimated for each variant in one of three ways:

- usually, by the linear regression of g / 2 on the ancestry PCs, clipped to [0, 1];
- if many of those fits are out of range, by a logistic regression of carrying the minor allele;
- for the rarest variants, by the overall frequency.

A batch's linear fits come from one matrix product, a stretch of the samples at a time. See "The published methods" in
docs/methods.md.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.binomial_sums import BinomialSum, Moments, put_p_values
from pyspacrt.gwas.scoring.effects import Effects
from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.kernels.variants.frequency_sums import (
    CLIPPED_SCORE,
    FREQUENCIES,
    OUTSIDE,
    SQUARED_FREQUENCIES,
    SUM_COUNT,
    THIRD,
    VARIANCE,
    add_frequency_sums,
)
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.regressors import Regressors, RowDesign, padded_zeros

_LEAST_ALLELES = 20
"""A regression needs more minor alleles than this, and the logistic one more carriers."""
_MOST_OUTSIDE = 0.1
"""If over this share of the linear fits are outside [0, 1], the logistic model takes their place."""
_RELEVANT_Z = 1.96
"""The logistic model has the PCs whose linear coefficients have p < 0.05."""
_MOST_MISFIT = 0.1
"""The binomial variance may differ by this share from the one that the genotypes show. That moves p = 1e-4 twofold.
Imputed dosages, males' X, and frequencies that are not linear in the PCs all make it differ more."""
_VALUES_IN_CACHE = 1 << 15
"""One stretch has about this many fits, counted as variants times samples."""
_SHORTEST_STRETCH = 128


class _FrequencyFits(NamedTuple):
    """Some variants' regressions on the PCs. Each array has a row for each variant."""

    variants: Variants
    projected: Projected
    bases: np.ndarray
    means: np.ndarray
    """Of the dosages."""
    has_regression: np.ndarray
    """False for those that take the overall frequency."""
    is_logistic: np.ndarray
    coefficients: np.ndarray
    """Of the linear frequencies, on the columns of the scorer's matrix."""
    sums: np.ndarray
    """Of the frequencies, with the columns of `kernels.variants.frequency_sums`."""


class AdmixtureScorer(Scorer):
    """SPAmix for one trait. `effects` has its residuals, and `components` is samples x ancestry PCs.

    `other` resamples the residuals instead. It tests the rarest variants, and those whose genotypes are not binomial
    at frequencies that the PCs can give. The published method has no such scorer.
    """

    sample_table: Projector

    def __init__(
        self, effects: EffectModel, components: np.ndarray, n_file: int, other: ProjectedScorer | None
    ) -> None:
        self._other = other
        self._effects = Effects(effects, n_file) if other is None else other.effects
        self._unit = effects.unit
        """The other scorer's residuals are this multiple of r."""
        residual = effects.score / effects.unit
        self._residual = residual - residual.mean()
        n, self._pc_count = components.shape
        self._matrix = _standardised_with_constant(components)

        # The projector fits each genotype on the PCs, without weights.
        design = RowDesign(np.zeros(n, np.int32), 1, self._matrix)
        regressors = Regressors(design, np.arange(n))
        super().__init__(Projector(effects.samples, n_file, regressors, self._residual, information=1.0, extra=0.0))
        (self._residual_slopes,) = self.sample_table.fit.slopes(self._residual[None])
        """Q' r, whose dot product with a variant's slopes is sum r x the genotype's fit."""

    def tables(self, settings: VariantSettings) -> list[SampleTable]:
        if self._other is not None:
            return [self.sample_table, *self._other.tables(settings)]
        if settings.effect_size == "fitted":
            return [self.sample_table, self._effects.projector]
        return [self.sample_table]

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Fit the frequencies, pass on the variants that they do not suit, and test the rest.

        A variant that is passed on gets the other scorer's p-value and effect size, but keeps SPAmix's score and z.
        """
        rows = variants.places
        fits = self._linear_fits(variants, batch.coded.base[rows])
        moments = self._moments(fits)

        is_binomial = self._is_binomial(fits, moments.variance, settings)
        if self._other is not None:
            self._other.test_some(batch, variants.take(~is_binomial), settings, table)
            if settings.effect_size != "none":  # Rough tests keep the z that their p-value has.
                _report_spamix_scores(rows[~is_binomial], moments.take(~is_binomial), table)

        has_variance = moments.variance > 0
        table.outcomes.skip(rows[is_binomial & ~has_variance], "degenerate")
        tested = np.flatnonzero(is_binomial & has_variance)

        def sum_of(test: int) -> BinomialSum:
            k = tested[test]
            return BinomialSum(self._residual, 2, self._frequencies(fits, k), lambda: self._dosages(fits, k))

        put_p_values(rows[tested], moments.take(tested), sum_of, batch.ids, settings, table)
        self._put_effects(variants.take(tested), settings, table)

    def _linear_fits(self, variants: Variants, bases: np.ndarray) -> _FrequencyFits:
        """Regress each genotype on the PCs, and decide how its frequencies are to be estimated."""
        n = self._residual.size
        projected = self.sample_table.project(variants)
        means = bases + variants.fills
        minor_alleles = np.minimum(means, 2 - means) * n
        has_regression = minor_alleles > _LEAST_ALLELES
        coefficients = self._frequency_coefficients(projected, bases, means, has_regression)
        sums = self._frequency_sums(coefficients, has_regression)
        is_logistic = sums[:, OUTSIDE] > _MOST_OUTSIDE * n
        return _FrequencyFits(variants, projected, bases, means, has_regression, is_logistic, coefficients, sums)

    def _moments(self, fits: _FrequencyFits) -> Moments:
        """Each variant's score, its variance, and a bound on its terms' third absolute moments.

        A variant that takes the logistic model is fitted here, and its row of `fits.sums` is replaced.
        """
        scores = self._linear_scores(fits)
        for k in np.flatnonzero(fits.is_logistic).tolist():
            frequencies = self._frequencies(fits, k)
            fits.sums[k] = 0
            add_frequency_sums(frequencies[None], self._residual, fits.sums[k : k + 1])
            scores[k] = self._residual @ (self._dosages(fits, k) - 2 * frequencies)
        # Var g = 2 f (1 - f). As |g - 2 f| <= 2, twice that bounds the third absolute moment.
        variance = 2 * fits.sums[:, VARIANCE]
        third = 4 * fits.sums[:, THIRD]
        return Moments(scores, variance, third)

    def _linear_scores(self, fits: _FrequencyFits) -> np.ndarray:
        """Each variant's S, at the clipped linear frequencies or the overall one."""
        # The projector's score is sum r (g - its fit), which lacks only the clipping.
        scores = fits.projected.score + 2 * fits.sums[:, CLIPPED_SCORE]
        # The residuals sum to 0. So at one frequency for all, S is sum r g, and the fit is added back.
        of_the_fit = fits.projected.slopes @ self._residual_slopes
        scores += np.where(fits.has_regression, 0, of_the_fit)
        return scores

    def _is_binomial(self, fits: _FrequencyFits, variance: np.ndarray, settings: VariantSettings) -> np.ndarray:
        """Whether each variant is tested here, where `variance` is its score's. The others go to the other scorer.

        It must have a regression, and its binomial variance must be near the one that the other scorer finds from the
        observed genotypes. A safeguard may replace that second check.
        """
        if self._other is None:
            return np.ones(variance.size, dtype=bool)
        misfits = settings.safeguards.binomial_misfits
        if misfits is not None:
            return fits.has_regression & ~misfits(self.sample_table, fits.variants, fits.means, fits.sums)
        empirical = self._other.variances(fits.variants) / self._unit**2
        variances_agree = np.abs(variance - empirical) <= _MOST_MISFIT * empirical
        return fits.has_regression & variances_agree

    def _put_effects(self, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Write the effect sizes of the variants that were tested here. They come from the trait's own model."""
        rows = variants.places
        if settings.effect_size == "one_step":
            table.one_step(rows, table.variance[rows], 1.0, settings, self._effects.degrees_of_freedom)
        elif settings.effect_size == "fitted":
            by_firth = settings.needs_firth(table.outcomes.log_pvalue[rows])
            estimates = self._effects.estimate(variants, None, by_firth)
            # The tested score is the same one, in other units.
            table.put_effects(rows, estimates._replace(score=None, unit=1.0), settings)

    def _dosages(self, fits: _FrequencyFits, k: int) -> np.ndarray:
        """Each sample's g, for variant k."""
        return self.sample_table.genotype(fits.variants, k) + fits.bases[k]

    def _frequencies(self, fits: _FrequencyFits, k: int) -> np.ndarray:
        """Each sample's f, for variant k."""
        coefficients = fits.coefficients[k]
        if fits.is_logistic[k]:
            return self._logistic_frequencies(self._dosages(fits, k), coefficients, fits.projected.variance[k])
        return np.clip(self._matrix @ coefficients, 0, 1)

    def _frequency_coefficients(
        self, projected: Projected, bases: np.ndarray, means: np.ndarray, has_regression: np.ndarray
    ) -> np.ndarray:
        """The coefficients of the effect allele's frequency, as variants x the matrix's columns.

        A variant without a regression has only the constant, which is its overall frequency.
        """
        # The projector fits differences from the base, and has an intercept of its own before the matrix's columns.
        with_intercept = self.sample_table.coefficients(projected.slopes)
        intercepts = bases + with_intercept[:, 0]
        coefficients = with_intercept[:, 1:] * has_regression[:, None]
        coefficients[:, self._pc_count] += np.where(has_regression, intercepts, means)
        return coefficients / 2

    def _frequency_sums(self, coefficients: np.ndarray, has_regression: np.ndarray) -> np.ndarray:
        """Each variant's sums over all samples at these linear frequencies, as `add_frequency_sums` gives them."""
        residual = self._residual
        n = residual.size

        # At one frequency for all, the sums need no pass over the samples.
        f = coefficients[:, self._pc_count]
        residual_squares, residual_cubes = self._residual_powers
        allele_variance = f * (1 - f)
        out = np.zeros((f.size, SUM_COUNT))
        out[:, VARIANCE] = residual_squares * allele_variance
        out[:, THIRD] = residual_cubes * allele_variance
        out[:, FREQUENCIES] = n * f
        out[:, SQUARED_FREQUENCIES] = n * f**2
        if not has_regression.any():
            return out

        varying = coefficients[has_regression]
        sums = np.zeros((len(varying), SUM_COUNT))
        stretch = max(_VALUES_IN_CACHE // len(varying), _SHORTEST_STRETCH)
        for first in range(0, n, stretch):
            some = slice(first, first + stretch)
            add_frequency_sums(varying @ self._matrix[some].T, residual[some], sums)
        out[has_regression] = sums
        return out

    @cached_property
    def _residual_powers(self) -> tuple[float, float]:
        """sum r^2 and sum |r|^3"""
        return np.sum(self._residual**2), np.sum(np.abs(self._residual) ** 3)

    @cached_property
    def _unit_errors(self) -> np.ndarray:
        """The standard errors of the PCs' coefficients, for a residual variance of 1."""
        of_components = self.sample_table.fit.transform[1 : 1 + self._pc_count]
        return np.linalg.norm(of_components, axis=1)

    def _logistic_frequencies(self, g: np.ndarray, linear: np.ndarray, residual_squares: float) -> np.ndarray:
        """Each sample's f from a logistic regression of carrying the minor allele, on the PCs that matter.

        `linear` has the coefficients of the linear frequencies, and `residual_squares` is the residual sum of squares
        of the dosages g in that regression. If the logistic model cannot be fitted, f is the overall frequency.
        """
        n = g.size
        residual_sd = np.sqrt(max(residual_squares, 0) / (n - self._pc_count - 1))
        dosage_slopes = 2 * linear[: self._pc_count]
        relevant = np.flatnonzero(np.abs(dosage_slopes) > _RELEVANT_Z * residual_sd * self._unit_errors)

        effect_is_major = g.mean() > 1
        minor_dosages = 2 - g if effect_is_major else g
        carries = (minor_dosages > 0.5).astype(float)
        if relevant.size and carries.sum() > _LEAST_ALLELES:
            columns = [("", self._matrix[:, k]) for k in relevant]
            design = build_design(Covariates(n, columns))
            fit = fit_glm(design, carries, "binomial")
            if fit.converged:
                # In Hardy-Weinberg proportions, a non-carrier has the probability of two major alleles.
                major = np.sqrt(1 - fit.mean)
                return major if effect_is_major else 1 - major
        return np.full(n, g.mean() / 2)


def _standardised_with_constant(components: np.ndarray) -> np.ndarray:
    """The PCs, centred and scaled, then a column of ones, and then padding. A constant PC becomes 0."""
    n, count = components.shape
    sds = components.std(axis=0)
    columns = padded_zeros(n, count + 1)
    columns[:, :count] = (components - components.mean(axis=0)) / np.where(sds > 0, sds, np.inf)
    columns[:, count] = 1
    return columns


def _report_spamix_scores(rows: np.ndarray, moments: Moments, table: VariantTable) -> None:
    """Give these rows SPAmix's statistic and z, though their p-values are the other scorer's."""
    sds = np.sqrt(np.where(moments.variance > 0, moments.variance, np.inf))
    table.outcomes.statistic[rows] = moments.score
    table.outcomes.z[rows] = moments.score / sds
