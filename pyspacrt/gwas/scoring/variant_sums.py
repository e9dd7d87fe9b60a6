"""The ways to a variant's reference sum: from its carriers and a summary of the others, or from everyone."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.scoring.neighbourhoods import Crowd
from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.kernels.variants.variant_terms import quarter_tallies, squares_by_stratum
from pyspacrt.tails.approximate import merged_sums
from pyspacrt.tails.approximate.sum_block import SumBlock, in_blocks
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.laws.standard import Categorical, Law
from pyspacrt.tails.laws.stratified import Stratified

Blocks = Iterator[tuple[np.ndarray, SumBlock]]
_COMMON = 0.05
"""From this share of carriers on, the genotypes are redrawn and the residuals stay. Redrawing residuals can give one
outlier to several carriers, which never happens in the data, and with many carriers would cost power."""
_QUARTERS = np.arange(17.0)
_RESIDUAL_BINS = 256
"""In each stratum. Merging residuals this close changes their fourth cumulant by about 1e-4."""


class VariantSums:
    """For one null model. In each method, `slopes` has a row for each of `variants`, and `tests` are some of them."""

    def __init__(self, null: Null, projector: Projector) -> None:
        self._null, self._projector = null, projector
        self._n = null.residual.size
        self.crowd = Crowd(projector, partial(_second_to_fourth, null.law), null.factor)

    def summarised(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> Blocks:
        """At the cost of the carriers."""
        is_redrawn = self._is_redrawn(variants, tests)
        if is_redrawn.any():
            yield from self._redrawn(variants, slopes, tests[is_redrawn], *self._binned_residuals)
        if self._null.law._clipped_transforms is not None:
            return  # An outlier times one person's fit can decide such a tail, and a neighbourhood has no such fits.
        for run, terms in self.crowd.summaries(variants, slopes, tests[~is_redrawn]):
            yield run, SumBlock(self._null.law, *terms[:5])

    def merged(self, variants: Variants, slopes: np.ndarray, z: np.ndarray, tests: np.ndarray) -> Blocks:
        """From one pass over everyone, with the small terms merged. `z` is of all the variants."""
        if self._n >= merged_sums.LEAST_TERMS and merged_sums.can_be_merged(self._null.law):
            for run in self._projector.in_dense_runs(tests[~self._is_redrawn(variants, tests)]):
                yield run, merged_sums.merged_block(self._null.law, self.weights(variants, slopes, run), z[run])

    def of_everyone(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> Blocks:
        """With the plain engine's own terms."""
        is_redrawn = self._is_redrawn(variants, tests)
        if is_redrawn.any():
            yield from self._redrawn(variants, slopes, tests[is_redrawn], self._null.residual, self._null.strata, None)
        for run in in_blocks(tests[~is_redrawn], self._n):
            rows = np.tile(np.arange(self._n), run.size) if run.size > 1 else None
            weights = self.weights(variants, slopes, run).ravel()
            yield run, SumBlock(self._null.law, weights, self._n * np.arange(run.size + 1), rows)

    def weights(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """Tests x rows."""
        weights = self._projector.adjusted(variants, slopes, tests)
        return weights * self._null.factor if np.ndim(self._null.factor) else weights

    def total(self, variants: Variants, slopes: np.ndarray, k: int, carriers: np.ndarray | None) -> WeightedSum:
        """One variant's sum for the plain engine. With `carriers`, it takes fastSPA's shortcut."""
        test = np.array([k])
        if carriers is not None or not self._is_redrawn(variants, test)[0]:
            return WeightedSum(self._null.law, self.weights(variants, slopes, test)[0], carriers)
        shares, spreads = self._genotype_laws(variants, slopes, test)
        strata = self._strata
        laws = [Categorical(_QUARTERS[row > 0], row[row > 0]) for row in shares[0]]
        return WeightedSum(Stratified(laws, strata), self._null.residual * spreads[0, strata])

    def _is_redrawn(self, variants: Variants, tests: np.ndarray) -> np.ndarray:
        """Whether each of these tests redraws the genotypes, and not the residuals."""
        if self._null.strata is None:
            return np.zeros(tests.size, dtype=bool)
        enough = _COMMON * self._n
        is_common = variants.carrier_counts(tests) >= enough
        tallies = self._tallies(variants, tests[is_common]).sum(axis=1)
        # Slight dosages do not count. Nor do dosages that are nearly all alike, since rounding them would leave their
        # law no shape.
        unlike_the_commonest = self._n - tallies[:, :-1].max(axis=1)
        is_common[is_common] = np.minimum(tallies[:, -1], unlike_the_commonest) >= enough
        return is_common

    def _tallies(self, variants: Variants, tests: np.ndarray) -> np.ndarray:
        chosen = variants.places[tests], variants.fills[tests]
        return quarter_tallies(variants.genotypes.arrays, *chosen, self._strata_by_sample, self._stratum_sizes.size)

    @cached_property
    def _stratum_sizes(self) -> np.ndarray:
        return np.bincount(self._strata)

    @cached_property
    def _strata_by_sample(self) -> np.ndarray:
        strata = np.full(self._projector.n_file, self._stratum_sizes.size, np.int16)
        strata[self._projector.samples] = self._strata
        return strata

    @property
    def _strata(self) -> np.ndarray:
        """Only a model that has them redraws genotypes."""
        assert self._null.strata is not None
        return self._null.strata

    @cached_property
    def _binned_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each bin's mean residual, stratum and number of people."""
        residual, strata = self._null.residual, self._strata
        reach = np.zeros(strata.max() + 1)
        np.maximum.at(reach, strata, np.abs(residual))
        scaled = residual / (reach[strata] + 1e-300)  # from -1 to 1
        places = np.rint((scaled + 1) * ((_RESIDUAL_BINS - 1) / 2)).astype(int)
        bins = strata * _RESIDUAL_BINS + places
        sizes = np.bincount(bins).astype(float)
        used = np.flatnonzero(sizes)
        means = np.bincount(bins, residual)[used] / sizes[used]
        return means, used // _RESIDUAL_BINS, sizes[used]

    def _genotype_laws(
        self, variants: Variants, slopes: np.ndarray, tests: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each variant and stratum: the genotypes' shares, which give the law its shape; and the factor that gives
        it the spread of the adjusted genotypes."""
        adjusted = self._projector.adjusted(variants, slopes, tests)
        squares = squares_by_stratum(adjusted, self._strata, self._stratum_sizes.size)
        tallies, sizes = self._tallies(variants, tests)[:, :, :-1], self._stratum_sizes
        tallies[:, :, _QUARTERS.size // 2] += sizes - tallies.sum(axis=2)  # the non-carriers
        shares = tallies / sizes[:, None]
        deviations = _QUARTERS - (shares @ _QUARTERS)[:, :, None]
        law_variances = (shares * deviations**2).sum(axis=2)
        adjusted_variances = squares / sizes
        return shares, np.sqrt(adjusted_variances / np.where(law_variances > 0, law_variances, np.inf))

    def _redrawn(
        self,
        variants: Variants,
        slopes: np.ndarray,
        tests: np.ndarray,
        residuals: np.ndarray,
        strata: np.ndarray | None,
        copies: np.ndarray | None,
    ) -> Blocks:
        for run in in_blocks(tests, residuals.size + self._n // 8):
            shares, spreads = self._genotype_laws(variants, slopes, run)
            occurs = shares.any(axis=(0, 1))
            law = Categorical(_QUARTERS[occurs], shares[:, :, occurs].reshape(spreads.size, -1))
            # The law has a row for each variant and stratum.
            first_rows = np.arange(run.size)[:, None] * spreads.shape[1]
            rows = (first_rows + strata).ravel()
            weights = (residuals * spreads[:, strata]).ravel()
            ends = residuals.size * np.arange(run.size + 1)
            yield run, SumBlock(law, weights, ends, rows, None if copies is None else np.tile(copies, run.size))


def _second_to_fourth(law: Law) -> np.ndarray:
    return law._cumulants()[2:5]
