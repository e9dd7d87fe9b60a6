"""The terms of a variant's resampled score, in the forms that the ladder's routes take.

Usually the outcomes are resampled, and the weights are the adjusted genotypes: S = sum a_i (W_i - E W_i). There are
three routes to those terms, in order of cost: `from_carriers`, `merged` and `in_full`. See "Approximations in a scan"
in docs/tails.md.

Where the W_i are residuals that are drawn within strata, a common variant swaps the roles. Its weights are the observed
residuals r, and its genotypes are resampled:

    S = sum r_i c_s (G_i - E G_i).

For a sample of stratum s, G is drawn from that stratum's genotypes, rounded to quarters. The factor c_s gives it the
mean square of the stratum's adjusted genotypes. See "The tail" in docs/methods.md.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.scoring.neighbourhoods import NonCarriers
from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.kernels.variants.variant_terms import QUARTER_COUNT, ZERO_QUARTER, quarter_tallies, squares_by_stratum
from pyspacrt.tails.approximate import merged_sums
from pyspacrt.tails.approximate.sum_block import SumBlock, in_blocks
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.laws.standard import Categorical, Law
from pyspacrt.tails.laws.stratified import Stratified

Blocks = Iterator[tuple[np.ndarray, SumBlock]]
"""Runs of tests, each with its sums. A route leaves out the tests that it cannot serve."""
_COMMON = 0.05
"""From this share of carriers on, the genotypes are resampled and the residuals stay. Resampling residuals can give one
outlier to several carriers, which never happens in the data, and with many carriers would cost power."""
_QUARTERS = np.arange(float(QUARTER_COUNT))
"""The values of G, in quarters of an allele. Their origin and unit cancel in S."""
_RESIDUAL_BINS = 256
"""Each stratum has this many bins. Merging residuals this close changes their fourth cumulant by about 1e-4."""
_DENSE_VALUES_A_TERM = 8
"""In a block's size, so many of a variant's adjusted genotypes count as one term."""


class _FixedResiduals(NamedTuple):
    """The weights of a sum whose genotypes are resampled, with one entry for each sample or bin of samples."""

    values: np.ndarray
    strata: np.ndarray
    copies: np.ndarray | None = None
    """How many samples each bin has."""


class _GenotypeLaws(NamedTuple):
    """The distributions from which some variants' genotypes are resampled."""

    shares: np.ndarray
    """Variants x strata x quarters: the probabilities of G."""
    scales: np.ndarray
    """Variants x strata: the factors c."""


class VariantSums:
    """The sums of one null model. In each method, `slopes` has a row for each of `variants`, and `tests` are some."""

    def __init__(self, null: Null, projector: Projector) -> None:
        self._null = null
        self._projector = projector
        self._n = null.residual.size
        self.noncarriers = NonCarriers(projector, partial(_second_to_fourth_cumulants, null.law), null.factor)

    def from_carriers(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> Blocks:
        """The cheapest route: each carrier is a term, and the non-carriers are summarised by their neighbourhoods.

        Where the genotypes are resampled, the residuals are summarised instead, by bins.
        """
        law = self._null.law
        is_resampled = self._resamples_genotypes(variants, tests)
        if is_resampled.any():
            yield from self._with_resampled_genotypes(variants, slopes, tests[is_resampled], self._binned_residuals)
        has_far_outliers = law._clipped_transforms is not None
        if has_far_outliers:
            return  # An outlier times one sample's fit can decide such a tail, and a neighbourhood has no such fits.
        for run, terms in self.noncarriers.summaries(variants, slopes, tests[~is_resampled]):
            yield run, SumBlock(law, terms.weights, terms.ends, terms.rows, terms.copies, terms.cumulant_errors)

    def merged(self, variants: Variants, slopes: np.ndarray, z: np.ndarray, tests: np.ndarray) -> Blocks:
        """The route of one pass over all samples, with the small terms merged. `z` is of all the variants."""
        law = self._null.law
        if self._n < merged_sums.LEAST_TERMS or not merged_sums.can_be_merged(law):
            return
        is_resampled = self._resamples_genotypes(variants, tests)
        for run in self._projector.in_dense_runs(tests[~is_resampled]):
            yield run, merged_sums.merged_block(law, self.weights(variants, slopes, run), z[run])

    def in_full(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> Blocks:
        """The route on which each of the trait's rows is a term, as in the plain engine."""
        is_resampled = self._resamples_genotypes(variants, tests)
        if is_resampled.any():
            residuals = _FixedResiduals(self._null.residual, self._strata)
            yield from self._with_resampled_genotypes(variants, slopes, tests[is_resampled], residuals)
        for run in in_blocks(tests[~is_resampled], self._n):
            weights = self.weights(variants, slopes, run).ravel()
            ends = self._n * np.arange(run.size + 1)
            rows = np.tile(np.arange(self._n), run.size) if run.size > 1 else None
            yield run, SumBlock(self._null.law, weights, ends, rows)

    def weights(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """The weights a, as tests x the trait's rows: the adjusted genotypes, times the null model's factor."""
        adjusted = self._projector.adjusted(variants, slopes, tests)
        factor = self._null.factor
        return adjusted * factor if np.ndim(factor) else adjusted

    def weights_of_one(self, variants: Variants, slopes: np.ndarray, k: int) -> np.ndarray:
        """The same for variant k alone."""
        return self.weights(variants, slopes, np.array([k]))[0]

    def weighted_sum(self, variants: Variants, slopes: np.ndarray, k: int, carriers: np.ndarray | None) -> WeightedSum:
        """Variant k's sum for the plain engine. With `carriers`, it takes fastSPA's shortcut for the other samples."""
        test = np.array([k])
        if carriers is not None or not self._resamples_genotypes(variants, test)[0]:
            return WeightedSum(self._null.law, self.weights_of_one(variants, slopes, k), carriers)

        genotypes = self._genotype_laws(variants, slopes, test)
        laws = []
        for shares in genotypes.shares[0]:
            occurs = shares > 0
            laws.append(Categorical(_QUARTERS[occurs], shares[occurs]))
        weights = self._null.residual * genotypes.scales[0, self._strata]
        return WeightedSum(Stratified(laws, self._strata), weights)

    def _resamples_genotypes(self, variants: Variants, tests: np.ndarray) -> np.ndarray:
        """Whether each of these tests resamples the genotypes, and not the residuals.

        That needs a model with strata, and a variant that is common. Most are ruled out by their numbers of carriers,
        and only the others' dosages are tallied.
        """
        if self._null.strata is None:
            return np.zeros(tests.size, dtype=bool)
        enough = _COMMON * self._n
        is_common = variants.carrier_counts(tests) >= enough
        tallies = self._tallies(variants, tests[is_common]).sum(axis=1)
        # Slight dosages do not count. Nor do dosages that are nearly all alike, since rounding them would leave their
        # distribution no shape.
        with_large_dosage = tallies[:, QUARTER_COUNT]
        outside_commonest_quarter = self._n - tallies[:, :QUARTER_COUNT].max(axis=1)
        is_common[is_common] = np.minimum(with_large_dosage, outside_commonest_quarter) >= enough
        return is_common

    def _tallies(self, variants: Variants, tests: np.ndarray) -> np.ndarray:
        """Tests x strata x (QUARTER_COUNT + 1): the histograms of the carriers' dosages; see `quarter_tallies`."""
        return quarter_tallies(
            variants.genotypes.arrays,
            variants.places[tests],
            variants.fills[tests],
            self._strata_by_sample,
            self._stratum_sizes.size,
        )

    @property
    def _strata(self) -> np.ndarray:
        """Each row's stratum. Only a model that has strata resamples genotypes."""
        assert self._null.strata is not None
        return self._null.strata

    @cached_property
    def _stratum_sizes(self) -> np.ndarray:
        return np.bincount(self._strata)

    @cached_property
    def _strata_by_sample(self) -> np.ndarray:
        """Each genotyped sample's stratum. Those that the trait does not use form one more."""
        strata = np.full(self._projector.n_file, self._stratum_sizes.size, np.int16)
        strata[self._projector.samples] = self._strata
        return strata

    @cached_property
    def _binned_residuals(self) -> _FixedResiduals:
        """The residuals in bins of equal width within each stratum. A bin has its samples' mean."""
        residual = self._null.residual
        strata = self._strata
        largest = np.zeros(strata.max() + 1)
        np.maximum.at(largest, strata, np.abs(residual))
        scaled = residual / (largest[strata] + 1e-300)  # from -1 to 1
        bins_a_unit = (_RESIDUAL_BINS - 1) / 2
        bin_in_stratum = np.rint((scaled + 1) * bins_a_unit).astype(int)
        bins = strata * _RESIDUAL_BINS + bin_in_stratum

        sizes = np.bincount(bins).astype(float)
        used = np.flatnonzero(sizes)
        means = np.bincount(bins, residual)[used] / sizes[used]
        return _FixedResiduals(means, used // _RESIDUAL_BINS, sizes[used])

    def _genotype_laws(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> _GenotypeLaws:
        """Within each stratum, the genotypes give the distribution its shape, and the adjusted ones its scale.

        The scale is c = sqrt(the mean of a^2 / Var G), so that c G has the variance that the adjusted genotypes show.
        """
        sizes = self._stratum_sizes
        tallies = self._tallies(variants, tests)[:, :, :QUARTER_COUNT]
        noncarriers = sizes - tallies.sum(axis=2)
        tallies[:, :, ZERO_QUARTER] += noncarriers
        shares = tallies / sizes[:, None]
        means = shares @ _QUARTERS
        deviations = _QUARTERS - means[:, :, None]
        variances = (shares * deviations**2).sum(axis=2)

        adjusted = self._projector.adjusted(variants, slopes, tests)
        adjusted_variances = squares_by_stratum(adjusted, self._strata, sizes.size) / sizes
        # A stratum whose genotypes do not vary gets the factor 0.
        scales = np.sqrt(adjusted_variances / np.where(variances > 0, variances, np.inf))
        return _GenotypeLaws(shares, scales)

    def _with_resampled_genotypes(
        self, variants: Variants, slopes: np.ndarray, tests: np.ndarray, residuals: _FixedResiduals
    ) -> Blocks:
        """These tests' sums of r c (G - E G), with a term for each entry of `residuals`.

        A block's sums lie end to end. Each term has the weight r c, and draws G from the row of the block's law that
        belongs to its variant and its stratum.
        """
        terms = residuals.values.size
        for run in in_blocks(tests, terms + self._n // _DENSE_VALUES_A_TERM):
            shares, scales = self._genotype_laws(variants, slopes, run)
            stratum_count = scales.shape[1]
            # The law has a row for each variant and stratum, and only the values that some variant takes.
            occurs = shares.any(axis=(0, 1))
            law = Categorical(_QUARTERS[occurs], shares[:, :, occurs].reshape(scales.size, -1))
            first_rows = np.arange(run.size)[:, None] * stratum_count
            rows = (first_rows + residuals.strata).ravel()

            weights = (residuals.values * scales[:, residuals.strata]).ravel()
            ends = terms * np.arange(run.size + 1)
            copies = None if residuals.copies is None else np.tile(residuals.copies, run.size)
            yield run, SumBlock(law, weights, ends, rows, copies)


def _second_to_fourth_cumulants(law: Law) -> np.ndarray:
    return law._cumulants()[2:5]
