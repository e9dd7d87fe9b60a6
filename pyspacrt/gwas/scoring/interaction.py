"""SPAGE: the gene-by-environment score.

S = sum a (y - mean), where a is the genotype times the environment, less its fit on the covariates and the genotype.
The means are those of the null model with the genotype's main effect added.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import Curve, penalised_fit
from pyspacrt.gwas.scoring.batch import Batch, Estimates, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.own_law import OwnSum, climb_with_own_sums
from pyspacrt.gwas.scoring.product import DOUBLE, PieceSums
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.kernels.variants import own_laws
from pyspacrt.kernels.variants.carriers import held_coefficient, refitted_coefficient
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Projection, build_design
from pyspacrt.models.families import Fit
from pyspacrt.models.firth import fit_logistic_or_firth
from pyspacrt.models.newton import FitError

_STRONG_MAIN_EFFECT = 3.2905
"""|z| at p = 1e-3."""
_NEGLIGIBLE = 0.03
"""An error of this many standard errors is not worth iterating for, as in `gwas.scoring.effects`."""
_RARE = 0.02
"""A genotype of which the covariates explain less than this share hardly moves their slopes."""


class _Terms(NamedTuple):
    """One variant's, for everyone."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    main: np.ndarray
    """The genotype less its fit on the covariates."""
    moments: np.ndarray
    """As `own_laws.interaction_terms` returns them. They are NaN if a fit failed."""


class InteractionScorer(Scorer):
    """With `published`, the main effect enters the null model only when it is significant."""

    people: Projector

    def __init__(self, trait: Trait, fit: Fit, n_file: int, published: bool) -> None:
        self._mean, self._variance = fit.mean, fit.mean * (1 - fit.mean)
        super().__init__(Projector(trait.samples, n_file, trait.regressors, trait.y - fit.mean, self._variance, 0.0))
        self._stored_trait, self._y = trait.put_away(), trait.y
        self._published = published
        environment = trait.columns["environment"]
        self._unit = float(environment.std()) or 1.0
        # Centring adds a multiple of the genotype to the product, which its fit takes out again.
        self._environment = np.bincount(trait.samples, environment - environment.mean(), n_file)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        rows, count = variants.places, variants.places.size
        lists = variants.listed(np.arange(count))
        own_laws.times_sample(lists.arrays, self._environment)
        products = Variants(PieceSums(lists, variants.products.plan), np.arange(count), np.zeros(count))
        given = variants, self.people.project(variants), products, self.people.project(products)
        moments, beta = np.empty((5, count)), np.empty(count)
        for k, terms in self._each_terms(*given, np.arange(count)):
            moments[:, k] = terms.moments
            if settings.effect_size == "fitted" and terms.moments[1] > 0:
                beta[k] = self._coefficient(variants, given[1], k, terms)
        table.outcomes.skip(rows[np.isnan(moments[1])], "fit_failed")
        table.outcomes.skip(rows[moments[1] == 0], "degenerate")
        tested = np.flatnonzero(moments[1] > 0)

        def sum_of(place: int) -> OwnSum:
            ((_, terms),) = self._each_terms(*given, tested[place : place + 1])
            return OwnSum(terms.weights, 1, terms.means, lambda: self._y)

        climb_with_own_sums(rows[tested], moments[:3, tested], sum_of, batch.ids, settings, table)
        variance, alternative = moments[1, tested], settings.tail.alternative
        if settings.effect_size == "one_step":
            table.one_step(rows[tested], variance, 1.0, alternative == "two-sided")
        elif settings.effect_size == "fitted":
            table.put_effects(rows[tested], Estimates(beta[tested], variance**-0.5), alternative)

    def _each_terms(
        self, variants: Variants, of_main: Projected, products: Variants, of_products: Projected, tests: np.ndarray
    ) -> Iterator[tuple[int, _Terms]]:
        """Each overwrites the last."""
        space, precision = np.empty((3, self._y.size)), variants.precision
        for run in self.people.in_dense_runs(tests):
            mains = self.people.adjusted(variants, of_main.slopes, run)
            adjusted_products = self.people.adjusted(products, of_products.slopes, run)
            for k, main, product in zip(run.tolist(), mains, adjusted_products, strict=True):
                score, variance, mean, beta = of_main.score[k], of_main.variance[k], self._mean, 0.0
                # What the covariates explain is only rounding.
                if is_explained := not variance > precision.least_share * of_main.unadjusted[k]:
                    main[:] = score = variance = 0
                is_in_doubt = is_explained and precision != DOUBLE
                if is_in_doubt or not of_products.variance[k] > precision.least_share * of_products.unadjusted[k]:
                    product[:] = 0
                if score**2 > _STRONG_MAIN_EFFECT**2 * variance:
                    mean, main, product = self._refitted(self.people.genotype(variants, k), main, product)
                elif not self._published:
                    # A weak main effect hardly moves the covariates' slopes, so the adjusted genotype alone is fitted.
                    beta = np.nan_to_num(held_coefficient(main, self._variance, mean, score)[0])
                moments = own_laws.interaction_terms(
                    main, product, beta, mean, self._y, precision.least_share**2, space
                )
                yield k, _Terms(space[0], space[1], space[2], main, moments + 0 * mean[0])

    def _refitted(self, g: np.ndarray, main: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, ...]:
        """The means with the genotype in the null model, or NaN; and the two columns less their new fits."""
        trait = self._stored_trait()
        others = trait.covariates
        design = build_design(Covariates(others.n, [*others.numeric, ("genotype", g)], others.factors))
        fit = fit_logistic_or_firth(design, trait.y, trait.columns.get("offset"))
        if not fit.converged:
            return np.full(g.size, np.nan), main, product
        return fit.mean, main, Projection(design, fit.mean * (1 - fit.mean)).residual(product)

    def _coefficient(self, variants: Variants, of_main: Projected, k: int, terms: _Terms) -> float:
        """The penalty is on the interaction for one standard deviation of the environment."""
        score, variance, _, third, fourth = terms.moments
        step, unit = score / variance, self._unit
        # The likelihood equation to second order in the step, where the next order is negligible.
        if abs(step) ** 3 * fourth / variance**0.5 / 3 <= _NEGLIGIBLE and abs(step) * unit < 1:
            return step - third / variance * step**2 / 2
        if of_main.variance[k] < (1 - _RARE) * of_main.unadjusted[k]:
            columns = terms.weights / unit, terms.main, terms.variances, terms.means
            if not np.isnan(beta := refitted_coefficient(*columns, score / unit, float(np.clip(step * unit, -1, 1)))):
                return beta / unit
        samples, values, fill = variants.carriers(k)
        is_used = self.people.group.members[samples]
        x, rows = np.nan_to_num(values, nan=fill)[is_used], np.searchsorted(self.people.samples, samples[is_used])
        matrix = np.column_stack([x * self._environment[samples[is_used]] / unit, x])
        curve = Curve(terms.variances[rows, None], terms.means[rows, None])
        with contextlib.suppress(FitError, np.linalg.LinAlgError):
            return penalised_fit(curve.likelihood((self._y - terms.means)[rows], matrix), np.zeros(2))[0] / unit
        return held_coefficient(terms.weights / unit, terms.variances, terms.means, score / unit)[0] / unit
