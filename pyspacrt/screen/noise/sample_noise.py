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
"""How often the targets' kappa and the genes' tau^2 are fitted in turn."""
_LEAST_STEP = 0.5
"""One round multiplies a kappa by at least this, which keeps it from reaching 0."""
_LEAST_CELL_SHARE = 1e-12
"""The cells' share of a contrast's variance is found as a difference. This keeps it positive."""
_NEARLY_NORMAL_COUNT = 10
"""A unit that is checked alone must expect so many counts."""


@dataclass(frozen=True)
class SampleNoise:
    """The fitted random effect of samples. After `of_responses`, other responses stand in the place of the genes."""

    model: SampleModel
    log_posteriors: np.ndarray
    """Genes x TAUS: the posterior of each gene's tau."""
    typical: float
    """A well-measured gene's tau^2, over its variance among cells."""
    unevenness: float
    """The variance of the factor by which one sample is noisier than the rest; see `shrinkage.unevenness`."""

    @classmethod
    def fit(
        cls, model: SampleModel, counts: Callable[[np.ndarray], GeneCounts], precisions: np.ndarray
    ) -> "SampleNoise":
        """Fit the targets' kappa on the best-measured genes, and then every gene's tau.

        `counts` gives the counts of any list of genes, and `precisions` says how well each gene is measured.
        """
        units = model.units
        precise = np.argsort(-precisions, kind="stable")[: shrinkage.PRECISE_GENES]
        that_fit_in_memory = next(parts(precise.size, model.regression.values_a_response))
        precise = np.sort(precise[that_fit_in_memory])
        values, dispersions = units.of_genes(counts(precise))
        model, unevenness = _with_targets_factors(model, values, dispersions)

        # With kappa fixed, each gene's likelihood stands alone, so the genes are read a few at a time.
        genes = np.arange(precisions.size)
        likelihood_parts = []
        variance_parts = []
        dispersion_parts = []
        for part in parts(genes.size, units.sizes.size):
            values, dispersions = units.of_genes(counts(genes[part]))
            likelihood_parts.append(model.log_likelihoods(values))
            variance_parts.append(_cell_variances(units, values, dispersions))
            dispersion_parts.append(dispersions)

        # Empirical Bayes across all of them.
        cell_variances = np.concatenate(variance_parts)
        features = shrinkage.trend_features(cell_variances, np.concatenate(dispersion_parts))
        posteriors = shrinkage.shrunk_posteriors(np.vstack(likelihood_parts), features)
        tau_squared = posterior_variance(posteriors).mean
        typical = np.average(tau_squared / cell_variances, weights=1 / cell_variances)
        return cls(model, posteriors, float(typical), unevenness)

    @property
    def units(self) -> SampleUnits:
        return self.model.units

    def extra(self, tau: Variance, loading: np.ndarray) -> Extra:
        """The extra variance tau^2 loading of some estimates. Another screen has other samples, so none is shared."""
        tau = tau.of_one_unit(self.unevenness)
        return Extra(tau.mean, tau.uncertainty, shared=np.zeros(loading.size)).times(loading)

    def of_responses(self, found: UnitValues, are_states: bool = False) -> "SampleNoise":
        """The noise of other responses than genes, which have unit variance in a cell.

        `found` has their values in the units. Each one's tau has a wide prior about a typical gene's, unless they
        `are_states`.
        """
        log_prior = shrinkage.state_prior() if are_states else shrinkage.composite_prior(self.typical)
        return replace(self, log_posteriors=log_prior + self.model.log_likelihoods(found))

    def noise(
        self, found: UnitValues, responses: np.ndarray, sets: UnitSets, response: np.ndarray, target: np.ndarray
    ) -> Noise:
        """For each of some tests: its contrast of samples, and the extra variance of its estimate from the cells.

        `found` has the units' values of the `responses`, which are rows of `log_posteriors`. Test k is of the response
        `responses[response[k]]`, and of the target `target[k]` in `sets`.
        """
        log_posteriors = self.log_posteriors[responses]
        of_responses = posterior_variance(log_posteriors)
        contrasts = self._contrasts(found, of_responses.mean, sets, response, target)
        loading = contrasts.loading
        tau = of_responses.at(response)
        by_cells = np.maximum(contrasts.variance - tau.mean * loading, _LEAST_CELL_SHARE * contrasts.variance)

        # A control's contrast is among the residuals that gave tau^2, so it is judged by the other samples.
        controls = np.flatnonzero(sets.is_inside_class[target] & ~np.isnan(contrasts.estimate))
        without = _held_out(
            log_posteriors[response[controls]],
            contrasts.estimate[controls],
            by_cells[controls],
            loading[controls],
        )
        tau.mean[controls] = without.mean
        tau.uncertainty[controls] = without.uncertainty

        z = contrasts.estimate / np.sqrt(by_cells * contrasts.disagreement)
        z = np.where(sets.is_confounded[target], 0, z)
        by_samples = SampleContrast(z, by_cells, self.extra(tau, loading))

        # The cells' estimate has a larger variance. That of the largest tau on the grid stands in for an infinite one.
        cell_loading = np.maximum(loading, contrasts.cell_loading) * contrasts.disagreement
        cell_loading = np.minimum(cell_loading, TAUS[-1] ** 2 / tau.mean)
        return Noise(self.extra(tau, np.nan_to_num(cell_loading)), by_samples)

    def _contrasts(
        self, found: UnitValues, tau_squared: np.ndarray, sets: UnitSets, response: np.ndarray, target: np.ndarray
    ) -> Contrasts:
        """`SampleModel.contrasts`, a few responses at a time. The result has one entry for each test."""
        regression = self.model.regression
        n_responses = tau_squared.size
        n_targets = sets.treated.shape[1]
        values_each = regression.values_a_response + n_targets * regression.columns.shape[1]
        fields = np.empty((len(Contrasts._fields), n_responses, n_targets))
        for part in parts(n_responses, values_each):
            fields[:, part] = self.model.contrasts(found.of(part), tau_squared[part], sets)
        return Contrasts(*fields[:, response, target])

    def held_out(self, found: UnitValues, genes: np.ndarray) -> HeldOut:
        """Test each unit against its replicates, by a tau^2 that it had no part in: externally studentised residuals.

        `found` has the units' values of the `genes`. A residual has the variance (1 - leverage) (v + kappa tau^2).
        """
        log_posteriors = self.log_posteriors[genes]
        fitted = self.model.residuals(found, posterior_variance(log_posteriors).mean)
        has_replicates = fitted.freedom > NO_FREEDOM
        is_nearly_normal = found.expected >= _NEARLY_NORMAL_COUNT
        gene, unit = np.nonzero(has_replicates & is_nearly_normal & ~self.units.is_stray)

        residuals = fitted.fit.residuals[gene, unit]
        freedom = fitted.freedom[gene, unit]
        by_cells = freedom * found.variances[gene, unit]
        loading = freedom * self.model.factors[unit]
        tau = _held_out(log_posteriors[gene], residuals, by_cells, loading)
        scores = moderated_scores(residuals / np.sqrt(by_cells), by_cells, self.extra(tau, loading))
        return HeldOut(scores, self.units.sample_names[unit])


def _cell_variances(units: SampleUnits, found: UnitValues, dispersions: np.ndarray) -> np.ndarray:
    """Each gene's squared coefficient of variation among the cells of a unit: 1 / mean count + dispersion."""
    return units.sizes.sum() / found.expected.sum(axis=1) + dispersions


def _with_targets_factors(model: SampleModel, found: UnitValues, dispersions: np.ndarray) -> tuple[SampleModel, float]:
    """The model with each target's kappa, and the unevenness that is left among its samples.

    log kappa has a standard normal prior. It is fitted by Fisher scoring, in turn with the tau^2 of the genes in
    `found`. With the score U and the information I of a target's units, a round takes the step

        kappa <- kappa (1 + (U - log kappa) / (I + 1))

    The model has the kappa with which the last round began, as do the residuals that give the unevenness.
    """
    cell_variances = _cell_variances(model.units, found, dispersions)
    features = shrinkage.trend_features(cell_variances, dispersions)
    classes = model.units.classes
    log_factors = np.zeros(classes.max() + 1)
    for _ in range(_ROUNDS):
        model = replace(model, factors=np.exp(log_factors)[classes])
        posteriors = shrinkage.shrunk_posteriors(model.log_likelihoods(found), features)
        tau_squared = posterior_variance(posteriors).mean
        weights, fit, freedom = model.residuals(found, tau_squared)

        # Genes x units: the squared studentised residuals, and the random effect's share of their variance.
        ratios = weights * fit.residuals**2 / np.maximum(freedom, NO_FREEDOM)
        noise_shares = weights * tau_squared[:, None] * model.factors
        unit_scores, unit_information = shrinkage.scale_scores(ratios, noise_shares, freedom)
        score = np.bincount(classes, unit_scores)
        information = np.bincount(classes, unit_information)

        # A step of the variance itself converges faster than one of its logarithm.
        step = 1 + (score - log_factors) / (information + 1)
        log_factors += np.log(np.maximum(step, _LEAST_STEP))
    return model, shrinkage.unevenness(ratios, noise_shares, freedom)


def _held_out(log_posteriors: np.ndarray, residual: np.ndarray, by_cells: np.ndarray, loading: np.ndarray) -> Variance:
    """The posterior of tau^2 without one residual, for each row of `log_posteriors` (tests x TAUS).

    The residual is Normal(0, by_cells + loading tau^2). Its density is a factor of the likelihood, and is divided out.
    """
    variances = by_cells[:, None] + loading[:, None] * TAUS**2
    log_densities = normal_log_likelihood(residual[:, None] ** 2, variances)
    return posterior_variance(log_posteriors - log_densities)
