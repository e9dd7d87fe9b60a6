"""SPAGE: the gene-by-environment score.

S = sum a (y - mean), where a is the genotype times the environment, less its fit on the covariates and the genotype.
The means are those of the null model with the genotype's main effect added. See `kernels.variants.interactions`.
"""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import Curve, penalised_fit
from pyspacrt.gwas.scoring.batch import Batch, Estimates, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.own_law import OwnSum, climb_with_own_sums
from pyspacrt.gwas.scoring.product import DOUBLE, PieceSums
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.kernels.variants import interactions
from pyspacrt.kernels.variants.carriers import held_coefficient, refitted_coefficient
from pyspacrt.kernels.variants.interactions import COEFFICIENT, ERROR, SCORE, VARIANCE
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Projection, build_design
from pyspacrt.models.families import Fit
from pyspacrt.models.firth import fit_logistic_or_firth
from pyspacrt.models.newton import FitError
from pyspacrt.tails.ladder import FAST_ERROR

_STRONG_MAIN_EFFECT = 3.2905
"""|z| at p = 1e-3."""
_ALONG_THE_FIT = 0.03
"""While a coefficient's second-order error is under this, the covariates move only in proportion to it."""
_NO_OTHERS = interactions.Sums(0.0, 0.0, 0.0, 0.0, 0.0)


class _Columns(NamedTuple):
    """The variants' genotypes and their products with the environment, each with its projection."""

    genotypes: Variants
    of_genotypes: Projected
    products: Variants
    of_products: Projected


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
        """From the carriers where that is accurate enough, and otherwise from everyone."""
        rows, columns = variants.places, self._columns(variants)
        found = self._from_carriers(columns)
        space = np.empty((2, self._y.size))
        for k, terms, beta in self._everyone(columns, np.flatnonzero(~(found[:, ERROR] <= FAST_ERROR))):
            found[k, :COEFFICIENT] = self._fill_terms(terms, beta, variants, space)
            if settings.effect_size == "fitted" and found[k, VARIANCE] > 0:
                found[k, COEFFICIENT] = self._coefficient(columns, k, terms, beta, found[k], space)
        table.outcomes.skip(rows[np.isnan(found[:, VARIANCE])], "fit_failed")
        table.outcomes.skip(rows[found[:, VARIANCE] == 0], "degenerate")
        tested = np.flatnonzero(found[:, VARIANCE] > 0)
        rows, found = rows[tested], found[tested]

        def sum_of(place: int) -> OwnSum:
            ((_, terms, beta),) = self._everyone(columns, tested[place : place + 1])
            self._fill_terms(terms, beta, variants, own := np.empty_like(space))
            return OwnSum(own[0], 1, own[1], lambda: self._y)

        climb_with_own_sums(rows, found[:, SCORE:COEFFICIENT].T, sum_of, batch.ids, settings, table)
        variance = found[:, VARIANCE]
        if settings.effect_size == "one_step":
            table.one_step(rows, variance, 1.0, settings, None)
        elif settings.effect_size == "fitted":
            table.put_effects(rows, Estimates(found[:, COEFFICIENT], variance**-0.5), settings)

    def _columns(self, variants: Variants) -> _Columns:
        every = np.arange(variants.places.size)
        lists = variants.listed(every)
        interactions.times_sample(lists.arrays, self._environment)
        products = Variants(PieceSums(lists, variants.products.plan), every, np.zeros(every.size))
        return _Columns(variants, self.people.project(variants), products, self.people.project(products))

    @cached_property
    def _by_sample(self) -> interactions.People:
        design, facts = self.people.design, np.zeros((self.people.n_file, 4), np.float32)
        facts[self.people.samples, 0], facts[self.people.samples, 1] = self._mean, self._y
        facts[:, 2], facts[:, 3] = self._environment / self._unit, design.level
        return interactions.People(facts, design.single_precision, float(self._mean.mean()))

    def _from_carriers(self, columns: _Columns) -> np.ndarray:
        """Variants x the kernel's results. The error is NaN or infinite for those that need everyone's terms."""
        variants, main, _, product = columns
        if variants.precision == DOUBLE or self._published:
            return np.full((variants.places.size, ERROR + 1), np.nan)
        # The kernel's environment has the variance 1, which keeps it in the range of single precision.
        unit, width = self._unit, self.people.design.levels + self._by_sample.columns.shape[1]
        fits = np.zeros((variants.places.size, 2, width), np.float32)
        for k, slopes in enumerate((main.slopes, product.slopes / unit)):
            fits[:, k, : self.people.regressors.width] = self.people.coefficients(slopes)
        explained = np.einsum("ij,ij->i", main.slopes, product.slopes)
        nulls = [main.score, product.score / unit, main.variance, -explained / unit, product.variance / unit**2]
        nulls.append(1 - main.variance / main.unadjusted)
        given = variants.genotypes.arrays, variants.places, variants.fills
        found = interactions.tests_from_carriers(*given, self._by_sample, fits, np.column_stack(nulls))
        found[:, :ERROR] *= unit ** np.array([1.0, 2, 3, -1])
        least_share = variants.precision.least_share
        is_clear = (main.variance > least_share * main.unadjusted) & (
            product.variance > least_share * product.unadjusted
        )
        found[~is_clear | (main.score**2 > _STRONG_MAIN_EFFECT**2 * main.variance), ERROR] = np.inf
        return found

    def _fill_terms(self, terms: interactions.Terms, beta: float, variants: Variants, out: np.ndarray) -> np.ndarray:
        """The moments are NaN if a fit failed."""
        if np.isnan(terms.mean[0]):
            return np.full(COEFFICIENT, np.nan)
        return interactions.fill_terms(terms, beta, variants.precision.least_share**2, out)

    def _coefficient(
        self, columns: _Columns, k: int, terms: interactions.Terms, beta: float, moments: np.ndarray, filled: np.ndarray
    ) -> float:
        """`filled` has the test's weights and means. The penalty is on b times the environment's standard deviation."""
        variants, main, unit = columns.genotypes, columns.of_genotypes, self._unit
        g = self.people.genotype(variants, k)
        rows = np.flatnonzero(g)
        product = g[rows] * self._environment[self.people.samples[rows]]
        carriers = interactions.Terms(g[rows], product, terms.mean[rows], self._y[rows])
        explained = 1 - main.variance[k] / main.unadjusted[k]
        b = interactions.coefficient(terms, _NO_OTHERS, carriers, beta, moments, explained, unit)
        if not np.isnan(b):
            return b
        weights, means, score = filled[0] / unit, filled[1], moments[SCORE] / unit
        variances, start = means * (1 - means), float(np.clip(score / moments[VARIANCE] * unit**2, -1, 1))
        b = refitted_coefficient(weights, terms.main, variances, means, score, start)
        if not explained * max(abs(beta), abs(b)) * abs(b) <= _ALONG_THE_FIT:
            # The covariates may now move any distance along the two columns' fits on them.
            fits = g - terms.main, (g * self._environment[self.people.samples] - terms.product) / unit
            others = np.column_stack([terms.main, *fits, np.ones(g.size)])
            axes, spreads, _ = np.linalg.svd(others, full_matrices=False)
            matrix = np.column_stack([weights, axes[:, spreads > 1e-6 * spreads[0]] * np.sqrt(g.size)])
            likelihood = Curve(variances[:, None], means[:, None]).likelihood(self._y - means, matrix)
            with contextlib.suppress(FitError, np.linalg.LinAlgError):
                b = penalised_fit(likelihood, np.zeros(matrix.shape[1]))[0]
        return (b if b * score > 0 else start) / unit

    def _everyone(self, columns: _Columns, tests: np.ndarray) -> Iterator[tuple[int, interactions.Terms, float]]:
        """Each test, with its terms and the main effect that is still to be added to their means."""
        variants, of_main, products, of_products = columns
        precision = variants.precision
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
                    mean, product = self._refitted(self.people.genotype(variants, k), product)
                elif not self._published:
                    # A weak main effect hardly moves the covariates' slopes, so the adjusted genotype alone is fitted.
                    beta = float(np.nan_to_num(held_coefficient(main, self._variance, mean, score)[0]))
                yield k, interactions.Terms(main, product, mean, self._y), beta

    def _refitted(self, g: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means with the genotype in the null model, or NaN; and the product less its new fit."""
        trait = self._stored_trait()
        others = trait.covariates
        design = build_design(Covariates(others.n, [*others.numeric, ("genotype", g)], others.factors))
        fit = fit_logistic_or_firth(design, trait.y, trait.columns.get("offset"))
        if not fit.converged:
            return np.full(g.size, np.nan), product
        return fit.mean, Projection(design, fit.mean * (1 - fit.mean)).residual(product)
