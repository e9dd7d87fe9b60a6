"""The variance between samples that have the same target, and tests with samples as the units.

Each gene's tau^2 has its REML likelihood in `sample_model`, and `shrinkage` gives its prior. With equal samples and a
large tau, the test is limma's moderated t test of pseudobulk counts (Smyth 2004).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise import shrinkage
from pyspacrt.screen.noise.held_out import HeldOut
from pyspacrt.screen.noise.moderation import Extra, Noise, SampleContrast, moderated_scores
from pyspacrt.screen.noise.sample_model import NO_FREEDOM, Contrasts, SampleModel, UnitSets, parts
from pyspacrt.screen.noise.sample_units import SampleUnits, UnitValues
from pyspacrt.screen.noise.shrinkage import TAUS, Variance, normal_log_likelihood, posterior_variance

_ROUNDS = 4
_NEARLY_NORMAL_COUNT = 10
"""A unit that is checked alone must expect so many counts."""


@dataclass(frozen=True)
class SampleNoise:
    model: SampleModel
    log_posteriors: np.ndarray
    """Genes x TAUS."""
    typical: float
    """A well-measured gene's tau^2, over its variance among cells."""
    unevenness: float
    """As in `shrinkage.unevenness`."""

    @classmethod
    def fit(
        cls, model: SampleModel, counts: Callable[[np.ndarray], GeneCounts], precisions: np.ndarray
    ) -> "SampleNoise":
        """`counts` gives those of any genes, and `precisions` says how well each is measured."""
        units, genes = model.units, np.arange(precisions.size)
        best = np.argsort(-precisions, kind="stable")[: shrinkage.PRECISE_GENES]
        best = np.sort(best[next(parts(best.size, model.regression.values_a_response))])
        model, unevenness = _with_targets_factors(model, *units.of_genes(counts(best)))
        likelihoods, cell_variances, dispersions = [], [], []
        for part in parts(genes.size, units.sizes.size):
            found, of_part = units.of_genes(counts(genes[part]))
            likelihoods.append(model.log_likelihoods(found))
            cell_variances.append(_cell_variances(units, found, of_part))
            dispersions.append(of_part)
        inside_units = np.concatenate(cell_variances)
        features = shrinkage.trend_features(inside_units, np.concatenate(dispersions))
        posteriors = shrinkage.shrunk_posteriors(np.vstack(likelihoods), features)
        typical = np.average(posterior_variance(posteriors).mean / inside_units, weights=1 / inside_units)
        return cls(model, posteriors, float(typical), unevenness)

    @property
    def units(self) -> SampleUnits:
        return self.model.units

    def extra(self, tau: Variance, loading: np.ndarray) -> Extra:
        """Another screen has other samples, so none of it is shared."""
        return Extra(*tau.of_one_unit(self.unevenness), np.zeros(loading.size)).times(loading)

    def of_responses(self, found: UnitValues) -> "SampleNoise":
        """The noise of other responses, with unit variance in a cell."""
        return replace(self, log_posteriors=shrinkage.composite_prior(self.typical) + self.model.log_likelihoods(found))

    def noise(
        self, found: UnitValues, responses: np.ndarray, sets: UnitSets, response: np.ndarray, target: np.ndarray
    ) -> Noise:
        """For some tests. `found` is of these `responses`, and `response` has each test's place among those."""
        log_posteriors, regression = self.log_posteriors[responses], self.model.regression
        working = posterior_variance(log_posteriors)
        every = np.empty((len(Contrasts._fields), responses.size, sets.treated.shape[1]))
        for part in parts(responses.size, regression.values_a_response + every.shape[2] * regression.columns.shape[1]):
            every[:, part] = self.model.contrasts(
                UnitValues(*(values[part] for values in found)), working.mean[part], sets
            )
        estimate, variance, loading, cell_loading, disagreement = every[:, response, target]
        tau = working.at(response)
        by_cells = np.maximum(variance - tau.mean * loading, 1e-12 * variance)
        # A control is judged by the other samples.
        held = np.flatnonzero(sets.is_inside_class[target] & ~np.isnan(estimate))
        tau.mean[held], tau.uncertainty[held] = _held_out(
            log_posteriors[response[held]], estimate[held], by_cells[held], loading[held]
        )
        z = np.where(sets.is_confounded[target], 0, estimate / np.sqrt(by_cells * disagreement))
        # The cells' estimate has a larger variance. A factor of the largest tau stands in for an infinite one.
        cell_loading = np.minimum(np.maximum(loading, cell_loading) * disagreement, TAUS[-1] ** 2 / tau.mean)
        return Noise(
            self.extra(tau, np.nan_to_num(cell_loading)), SampleContrast(z, by_cells, self.extra(tau, loading))
        )

    def held_out(self, found: UnitValues, genes: np.ndarray) -> HeldOut:
        """Each unit against its replicates, by a tau^2 that it had no part in: externally studentised residuals."""
        log_posteriors = self.log_posteriors[genes]
        _, fit, left = self.model.residuals(found, posterior_variance(log_posteriors).mean)
        gene, unit = np.nonzero((left > NO_FREEDOM) & (found.expected >= _NEARLY_NORMAL_COUNT) & ~self.units.is_stray)
        residuals = fit.residuals[gene, unit]
        by_cells, loading = left[gene, unit] * [found.variances[gene, unit], self.model.factors[unit]]
        tau = _held_out(log_posteriors[gene], residuals, by_cells, loading)
        scores = moderated_scores(residuals / np.sqrt(by_cells), by_cells, self.extra(tau, loading))
        return HeldOut(scores, self.units.sample_names[unit])


def _cell_variances(units: SampleUnits, found: UnitValues, dispersions: np.ndarray) -> np.ndarray:
    """Each gene's squared coefficient of variation among the cells of a unit."""
    return units.sizes.sum() / found.expected.sum(axis=1) + dispersions


def _with_targets_factors(model: SampleModel, found: UnitValues, dispersions: np.ndarray) -> tuple[SampleModel, float]:
    """The model with each target's kappa, and the unevenness that is left among its samples.

    log kappa has a standard normal prior. It is fitted by Fisher scoring, in turn with the genes' tau^2.
    """
    features = shrinkage.trend_features(_cell_variances(model.units, found, dispersions), dispersions)
    kind, log_factors = model.units.kind, np.zeros(model.units.kind.max() + 1)
    for _ in range(_ROUNDS):
        model = replace(model, factors=np.exp(log_factors)[kind])
        tau_squared = posterior_variance(shrinkage.shrunk_posteriors(model.log_likelihoods(found), features)).mean
        weights, fit, left = model.residuals(found, tau_squared)
        ratios = weights * fit.residuals**2 / np.maximum(left, NO_FREEDOM)
        noise_shares = weights * tau_squared[:, None] * model.factors
        score, information = (
            np.bincount(kind, values) for values in shrinkage.scale_scores(ratios, noise_shares, left)
        )
        # A step of the variance itself, which is kept from reaching 0, converges faster than one of its logarithm.
        log_factors += np.log(np.maximum(1 + (score - log_factors) / (information + 1), 0.5))
    return model, shrinkage.unevenness(ratios, noise_shares, left)


def _held_out(log_posteriors: np.ndarray, residual: np.ndarray, by_cells: np.ndarray, loading: np.ndarray) -> Variance:
    """The tau^2 without one residual each, whose density is a factor of the likelihood."""
    variances = by_cells[:, None] + loading[:, None] * TAUS**2
    return posterior_variance(log_posteriors - normal_log_likelihood(residual[:, None] ** 2, variances))
