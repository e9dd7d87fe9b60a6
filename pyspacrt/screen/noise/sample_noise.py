"""The variance between samples that have the same target, and tests with samples as the units.

The units' values follow a linear mixed model, y = target + covariates + b + e, with Var b = tau^2 and Var e = v. Each
gene's tau^2 has its REML likelihood, and `shrinkage` gives its prior. A target's estimate is that of generalised least
squares. With equal samples and a large tau, this is limma's moderated t test of pseudobulk counts (Smyth 2004).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise import shrinkage
from pyspacrt.screen.noise.guide_units import row_shares
from pyspacrt.screen.noise.held_out import HeldOut
from pyspacrt.screen.noise.least_squares import ClassRegression
from pyspacrt.screen.noise.moderation import Extra, Noise, SampleContrast, moderated_scores
from pyspacrt.screen.noise.sample_units import SampleUnits, UnitValues
from pyspacrt.screen.noise.shrinkage import TAUS, Variance, normal_log_likelihood, posterior_variance

_VALUES_AT_ONCE = 1 << 19
_NO_FREEDOM = 1e-6
"""A share of a variance that is only rounding."""
_NEARLY_NORMAL_COUNT = 10
"""A unit that is checked alone must expect so many counts."""


class UnitSets(NamedTuple):
    """The units that each target's test compares."""

    treated: sparse.csr_array
    """Units x targets."""
    is_control: np.ndarray
    """For each unit. A target's own are no controls of it."""
    is_inside_class: np.ndarray
    """For each target: whether both sides are of one class, as for a control guide."""
    is_confounded: np.ndarray


@dataclass(frozen=True)
class SampleNoise:
    units: SampleUnits
    regression: ClassRegression
    log_posteriors: np.ndarray
    """Genes x TAUS."""
    typical: float
    """A well-measured gene's tau^2, over its variance among cells."""

    unevenness: float = 0.0
    """As in `shrinkage.unevenness`."""

    @classmethod
    def fit(
        cls, units: SampleUnits, regression: ClassRegression, counts: Callable[[np.ndarray], GeneCounts], n_genes: int
    ) -> "SampleNoise":
        """`counts` gives those of any genes."""
        likelihoods, cell_variances, dispersions = [], [], []
        for part in _parts(n_genes, units.sizes.size):
            found, of_block = units.of_genes(counts(np.arange(n_genes)[part]))
            likelihoods.append(_log_likelihoods(units, regression, found))
            cell_variances.append(units.sizes.sum() / found.expected.sum(axis=1) + of_block)
            dispersions.append(of_block)
        precisions = 1 / np.concatenate(cell_variances)
        features = shrinkage.trend_features(1 / precisions, np.concatenate(dispersions))
        posteriors = shrinkage.shrunk_posteriors(np.vstack(likelihoods), features)
        typical = np.average(posterior_variance(posteriors).mean * precisions, weights=precisions)
        count = min(shrinkage.PRECISE_GENES, 1 + _VALUES_AT_ONCE // regression.values_a_response)
        precise = np.sort(np.argsort(-precisions, kind="stable")[:count])
        return cls(units, regression, posteriors, float(typical))._with_unevenness(
            units.of_genes(counts(precise))[0], precise
        )

    def _with_unevenness(self, found: UnitValues, responses: np.ndarray) -> "SampleNoise":
        tau = posterior_variance(self.log_posteriors[responses]).mean[:, None]
        weights = 1 / (found.variances + tau)
        residuals, left = self._residuals(found, weights)
        ratios = weights * residuals**2 / np.maximum(left, _NO_FREEDOM)
        return replace(self, unevenness=shrinkage.unevenness(ratios, tau * weights, left))

    def _residuals(self, found: UnitValues, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Responses x units; and the share of each one's variance that the fit leaves, which is 1 - leverage."""
        regression = self.regression
        fit = regression.fit(found.values, weights)
        gaps = regression.columns.toarray() - fit.class_columns[:, regression.classes]
        leverages = weights * (1 / fit.class_weights[:, regression.classes] + fit.slope_variances(gaps))
        return fit.residuals, np.maximum(1 - leverages, 0)

    def extra(self, tau: Variance, loading: np.ndarray) -> Extra:
        """Another screen has other samples, so none of it is shared."""
        return Extra(*tau.of_one_unit(self.unevenness), np.zeros(loading.size)).times(loading)

    def of_responses(self, found: UnitValues) -> "SampleNoise":
        """The noise of other responses, with unit variance in a cell."""
        likelihoods = _log_likelihoods(self.units, self.regression, found)
        return replace(self, log_posteriors=shrinkage.composite_prior(self.typical) + likelihoods)

    def sets(self, targets: sparse.csc_array, controls: np.ndarray | None) -> UnitSets:
        """From cells x targets. A target has the units that are mostly its cells; a guide that shares a well has none."""
        means = row_shares(self.units.members)
        treated = sparse.csr_array(means @ targets > 0.5, dtype=float)
        is_control = means[:, slice(None) if controls is None else controls].sum(axis=1) > 0.5
        overlap = is_control @ treated
        is_one_class = np.unique(self.units.kind[is_control]).size == 1
        is_inside_class = is_one_class & (overlap == treated.sum(axis=0))
        # Less all the controls' mean, which differs from that of the other controls only by a factor.
        contrasts = row_shares(treated.T) - sparse.csr_array(
            np.outer(treated.sum(axis=0) > 0, is_control / is_control.sum())
        )
        return UnitSets(treated, is_control, is_inside_class, self.regression.is_confounded(contrasts))

    def noise(
        self, found: UnitValues, responses: np.ndarray, sets: UnitSets, response: np.ndarray, target: np.ndarray
    ) -> Noise:
        """For some tests. `found` is of these `responses`, and `response` has each test's place among those."""
        log_posteriors = self.log_posteriors[responses]
        working = posterior_variance(log_posteriors)
        weights = 1 / (found.variances + working.mean[:, None])
        columns = np.empty((4, responses.size, sets.treated.shape[1]))
        for part in _parts(
            responses.size, self.regression.values_a_response + columns.shape[2] * self.regression.columns.shape[1]
        ):
            columns[:, part] = self._contrasts(UnitValues(*(values[part] for values in found)), weights[part], sets)
        estimate, variance, loading, cell_loading = columns[:, response, target]
        tau = working.at(response)
        by_cells = np.maximum(variance - tau.mean * loading, 1e-12 * variance)
        # A control is judged by the other samples.
        held = np.flatnonzero(sets.is_inside_class[target] & ~np.isnan(estimate))
        tau.mean[held], tau.uncertainty[held] = _held_out(
            log_posteriors[response[held]], estimate[held], by_cells[held], loading[held]
        )
        z = np.where(sets.is_confounded[target], 0, estimate / np.sqrt(by_cells))
        contrast = SampleContrast(z, by_cells, self.extra(tau, loading))
        return Noise(self.extra(tau, np.nan_to_num(np.maximum(loading, cell_loading))), contrast)

    def _contrasts(self, found: UnitValues, weights: np.ndarray, sets: UnitSets) -> list[np.ndarray]:
        """Responses x targets: the estimate, its variance, and the loadings on tau^2 of it and of the cells' estimate."""
        regression = self.regression
        fit = regression.fit(found.values, weights)
        own_controls = sparse.csr_array(sets.treated * sets.is_control[:, None])

        def by_side(values: np.ndarray) -> np.ndarray:
            """The sums over the treated units, and over the controls."""
            return np.array([values @ sets.treated, (values @ sets.is_control)[:, None] - values @ own_controls])

        is_tested = np.all(by_side(np.ones((1, weights.shape[1]))) > 0, axis=0)
        totals = np.where(is_tested, by_side(weights), np.nan)
        treated_mean, control_mean = by_side(weights * fit.adjusted) / totals
        control_sums = ((weights * sets.is_control) @ regression.columns)[:, None]
        control_sums = control_sums - regression.column_sums(weights, own_controls)
        gaps = (
            regression.column_sums(weights, sets.treated) / totals[0, ..., None] - control_sums / totals[1, ..., None]
        )
        of_means = np.sum(1 / totals, axis=0)
        # The slopes are fitted inside classes. So they add to a contrast between classes, and take from one inside.
        variance = of_means + np.where(sets.is_inside_class, -1, 1) * fit.slope_variances(gaps)
        variance = np.where(variance > _NO_FREEDOM * of_means, variance, np.nan)
        loading = np.sum(by_side(weights**2) / totals**2, axis=0) * variance / of_means
        expected = np.where(is_tested, by_side(found.expected), np.nan)
        cell_loading = np.sum(by_side(found.expected**2) / expected**2, axis=0)
        return [treated_mean - control_mean + 0 * variance, variance, loading, cell_loading]

    def held_out(self, found: UnitValues, genes: np.ndarray) -> HeldOut:
        """Each unit against its replicates, by a tau^2 that it had no part in: externally studentised residuals."""
        log_posteriors = self.log_posteriors[genes]
        residuals, left = self._residuals(
            found, 1 / (found.variances + posterior_variance(log_posteriors).mean[:, None])
        )
        gene, unit = np.nonzero((left > _NO_FREEDOM) & (found.expected >= _NEARLY_NORMAL_COUNT))
        residuals, loading = residuals[gene, unit], left[gene, unit]
        by_cells = found.variances[gene, unit] * loading
        tau = _held_out(log_posteriors[gene], residuals, by_cells, loading)
        scores = moderated_scores(residuals / np.sqrt(by_cells), by_cells, self.extra(tau, loading))
        return HeldOut(scores, self.units.sample_names[unit])


def _held_out(log_posteriors: np.ndarray, residual: np.ndarray, by_cells: np.ndarray, loading: np.ndarray) -> Variance:
    """The tau^2 without one residual each, whose density is a factor of the likelihood."""
    variances = by_cells[:, None] + loading[:, None] * TAUS**2
    return posterior_variance(log_posteriors - normal_log_likelihood(residual[:, None] ** 2, variances))


def _log_likelihoods(units: SampleUnits, regression: ClassRegression, found: UnitValues) -> np.ndarray:
    def of_part(part: slice) -> np.ndarray:
        def at(tau_squared: float) -> np.ndarray:
            weights = 1 / (found.variances[part] + tau_squared)
            return regression.fit(found.values[part], weights).restricted_log_likelihood(weights)

        return shrinkage.on_grid(at)

    likelihoods = np.vstack([of_part(part) for part in _parts(len(found.values), regression.values_a_response)])
    # Targets that share a sample repeat its effect, unless the samples are covariates. It must count once.
    is_covariate = any(np.array_equal(factor.codes, units.sample) for factor in units.covariates.factors)
    if is_covariate:
        return likelihoods
    largest = np.zeros(units.sample.max() + 1)
    np.maximum.at(largest, units.sample, units.sizes)
    return likelihoods * np.count_nonzero(largest) / np.sum(units.sizes / largest[units.sample])


def _parts(count: int, values_each: int) -> Iterator[slice]:
    step = max(_VALUES_AT_ONCE // values_each, 1)
    return (slice(first, first + step) for first in range(0, count, step))
