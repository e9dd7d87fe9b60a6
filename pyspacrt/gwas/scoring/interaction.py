"""SPAGE (Bi et al. 2019): the score test of a gene-by-environment interaction, for a binary trait.

    S = sum a (y - mean),    Var S = sum a^2 mean (1 - mean).

Here a is the genotype times the environment, less its weighted fit on the covariates and the genotype. The means are
those of the null model with the genotype's main effect added, and each y is resampled as Bernoulli(mean).

Throughout, `main` is the genotype and `product` is it times the environment; beta is the coefficient of the first, and
b that of the second. `kernels.variants.interactions` has the equations, and docs/methods.md the differences from the
published method.
"""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import Curve, penalised_fit
from pyspacrt.gwas.scoring.batch import Batch, Estimates, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.binomial_sums import BinomialSum, Moments, put_p_values
from pyspacrt.gwas.scoring.product import DOUBLE, PieceSums
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.kernels.variants import interactions
from pyspacrt.kernels.variants.carriers import held_coefficient, refitted_coefficient
from pyspacrt.kernels.variants.interactions import COEFFICIENT, ERROR, RESULT_COUNT, SCORE, THIRD, VARIANCE, Terms
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Projection, build_design
from pyspacrt.models.families import Fit
from pyspacrt.models.firth import fit_logistic_or_firth
from pyspacrt.models.newton import FitError
from pyspacrt.tails.ladder import FAST_ERROR

_STRONG_MAIN_EFFECT = 3.2905
"""The |z| of p = 1e-3. Beyond it, the whole null model is refitted with the genotype."""
_ALONG_THE_FIT = 0.03
"""While a coefficient's second-order error is under this, the covariates move only in proportion to it."""
_LEAST_SINGULAR_VALUE = 1e-6
"""The fit of a large interaction drops a direction whose singular value is under this share of the largest."""
_NO_OTHERS = interactions.Sums(0.0, 0.0, 0.0, 0.0, 0.0)
"""The sums over the unlisted samples, where all are listed."""
_MOMENT_COUNT = THIRD + 1
"""A variant's first results are its score, variance and third moment."""
_POWERS_OF_UNIT = np.array([1.0, 2.0, 3.0, -1.0])
"""The power of the environment's unit in each of those, and in the coefficient."""


class _Columns(NamedTuple):
    """Some variants' genotypes and their products with the environment, each with its fit on the covariates."""

    genotypes: Variants
    main: Projected
    products: Variants
    product: Projected


class InteractionScorer(Scorer):
    """SPAGE for one trait. `fit` is its logistic null model, which has the environment but no genotype.

    With `published`, the main effect enters the null model only when it is significant.
    """

    sample_table: Projector

    def __init__(self, trait: Trait, fit: Fit, n_file: int, published: bool) -> None:
        self._mean = fit.mean
        self._variance = fit.mean * (1 - fit.mean)
        residual = trait.y - fit.mean
        super().__init__(Projector(trait.samples, n_file, trait.regressors, residual, self._variance, extra=0.0))
        self._stored_trait = trait.put_away()
        """Returns the trait, for the few variants whose null model is refitted."""
        self._y = trait.y
        self._published = published

        environment = trait.columns["environment"]
        self._unit = float(environment.std()) or 1.0
        """The environment's standard deviation."""
        # Centring adds a multiple of the genotype to the product, which its fit takes out again.
        self._environment = np.bincount(trait.samples, environment - environment.mean(), n_file)
        """Centred, for each genotyped sample."""

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Find each interaction's score and coefficient, and then its p-value.

        The samples' terms are not kept between those steps. They are built again for the tests that need more than the
        normal tail.
        """
        columns = self._columns(variants)
        results = self._results(columns, wants_coefficients=settings.effect_size == "fitted")
        variance = results[:, VARIANCE]
        table.outcomes.skip(variants.places[np.isnan(variance)], "fit_failed")
        table.outcomes.skip(variants.places[variance == 0], "degenerate")

        tested = np.flatnonzero(variance > 0)
        rows = variants.places[tested]
        results = results[tested]
        moments = Moments(results[:, SCORE], results[:, VARIANCE], results[:, THIRD])

        def sum_of(test: int) -> BinomialSum:
            return self._resampled_sum(columns, tested[test])

        put_p_values(rows, moments, sum_of, batch.ids, settings, table)
        if settings.effect_size == "one_step":
            table.one_step(rows, moments.variance, 1.0, settings, None)
        elif settings.effect_size == "fitted":
            estimates = Estimates(results[:, COEFFICIENT], null_error=moments.variance**-0.5)
            table.put_effects(rows, estimates, settings)

    def _resampled_sum(self, columns: _Columns, k: int) -> BinomialSum:
        """Variant k's score as a sum over all samples, each with a Bernoulli outcome at its fitted mean."""
        _, terms, beta = next(self._all_terms(columns, np.array([k])))
        filled = np.empty((2, self._y.size))
        self._fill_terms(terms, beta, columns.genotypes, filled)
        weights, means = filled
        return BinomialSum(weights, trials=1, probabilities=means, observed=lambda: self._y)

    def _columns(self, variants: Variants) -> _Columns:
        """Form the products, as sparse columns with the same carriers, and fit both on the covariates."""
        every = np.arange(variants.places.size)
        lists = variants.listed(every)
        interactions.times_sample(lists.arrays, self._environment)
        no_fills = np.zeros(every.size)  # The copy has no missing calls.
        products = Variants(PieceSums(lists, variants.products.plan), every, no_fills)
        return _Columns(variants, self.sample_table.project(variants), products, self.sample_table.project(products))

    def _results(self, columns: _Columns, wants_coefficients: bool) -> np.ndarray:
        """Each variant's moments and coefficient, in the columns that `kernels.variants.interactions` names.

        They come from the carriers where that is accurate enough, and otherwise from all samples. The variance is NaN
        where a refit of the null model failed, and 0 where the covariates and the genotype explain the product.
        """
        results = self._from_carriers(columns)
        is_accurate = results[:, ERROR] <= FAST_ERROR
        filled = np.empty((2, self._y.size))
        for k, terms, beta in self._all_terms(columns, np.flatnonzero(~is_accurate)):
            results[k, :_MOMENT_COUNT] = self._fill_terms(terms, beta, columns.genotypes, filled)
            if wants_coefficients and results[k, VARIANCE] > 0:
                results[k, COEFFICIENT] = self._coefficient(columns, k, terms, beta, results[k], filled)
        return results

    @cached_property
    def _cohort(self) -> interactions.Cohort:
        """What the kernel reads of each genotyped sample. Its environment has the variance 1."""
        design = self.sample_table.design
        samples = self.sample_table.samples
        facts = np.zeros((self.sample_table.n_file, interactions.FACT_COUNT), np.float32)
        facts[samples, interactions.MEAN] = self._mean
        facts[samples, interactions.OUTCOME] = self._y
        facts[:, interactions.ENVIRONMENT] = self._environment / self._unit
        facts[:, interactions.LEVEL] = design.level
        prevalence = float(self._mean.mean())
        return interactions.Cohort(facts, design.single_precision, prevalence)

    def _from_carriers(self, columns: _Columns) -> np.ndarray:
        """Variants x the kernel's results, with the non-carriers' likelihood as a quadratic.

        The ERROR is NaN or infinite for the variants that need all samples' terms. All do under the published method,
        and in a scan in double precision.
        """
        variants, main, _, product = columns
        if variants.precision == DOUBLE or self._published:
            return np.full((variants.places.size, RESULT_COUNT), np.nan)

        # The kernel's environment has the variance 1, which keeps it in the range of single precision.
        results = interactions.tests_from_carriers(
            variants.genotypes.arrays,
            variants.places,
            variants.fills,
            self._cohort,
            self._standardised_fits(main, product),
            self._standardised_null_sums(main, product),
        )
        results[:, :ERROR] *= self._unit**_POWERS_OF_UNIT

        least_share = variants.precision.least_share
        main_varies = main.variance > least_share * main.unadjusted
        product_varies = product.variance > least_share * product.unadjusted
        is_strong = _is_strong(main.score, main.variance)
        results[~(main_varies & product_varies) | is_strong, ERROR] = np.inf
        return results

    def _standardised_fits(self, main: Projected, product: Projected) -> np.ndarray:
        """The argument `fits` of `tests_from_carriers`: both columns' coefficients on the design, padded as it is."""
        padded_width = self.sample_table.design.levels + self._cohort.columns.shape[1]
        width = self.sample_table.regressors.width
        fits = np.zeros((main.score.size, 2, padded_width), np.float32)
        fits[:, 0, :width] = self.sample_table.coefficients(main.slopes)
        fits[:, 1, :width] = self.sample_table.coefficients(product.slopes / self._unit)
        return fits

    def _standardised_null_sums(self, main: Projected, product: Projected) -> np.ndarray:
        """The argument `nulls` of `tests_from_carriers`, as variants x 6.

        It has both columns' scores and their information matrix at the null fit, for an environment of variance 1.
        """
        unit = self._unit
        # The two columns' covariance is sum v g^2 x the environment, which the kernel adds, less this.
        covariance_of_fits = np.einsum("ij,ij->i", main.slopes, product.slopes)
        explained_share = 1 - main.variance / main.unadjusted
        return np.column_stack(
            [
                main.score,
                product.score / unit,
                main.variance,
                -covariance_of_fits / unit,
                product.variance / unit**2,
                explained_share,
            ]
        )

    def _all_terms(self, columns: _Columns, tests: np.ndarray) -> Iterator[tuple[int, Terms, float]]:
        """Each test, with all samples' terms and the main effect beta that is still to be added to their means."""
        for run in self.sample_table.in_dense_runs(tests):
            mains = self.sample_table.adjusted(columns.genotypes, columns.main.slopes, run)
            products = self.sample_table.adjusted(columns.products, columns.product.slopes, run)
            for k, main, product in zip(run.tolist(), mains, products, strict=True):
                terms, beta = self._with_main_effect(columns, k, main, product)
                yield k, terms, beta

    def _with_main_effect(
        self, columns: _Columns, k: int, main: np.ndarray, product: np.ndarray
    ) -> tuple[Terms, float]:
        """Variant k's terms and its beta, from its two adjusted columns, which may be overwritten.

        A strong main effect is fitted together with the covariates, and is then part of the terms' means, so beta is 0.
        A weak one is fitted alone, or under the published method not at all.
        """
        precision = columns.genotypes.precision
        score = columns.main.score[k]
        variance = columns.main.variance[k]

        # What is left of a column that the covariates explain is only rounding.
        main_varies = variance > precision.least_share * columns.main.unadjusted[k]
        product_varies = columns.product.variance[k] > precision.least_share * columns.product.unadjusted[k]
        if not main_varies:
            main[:] = 0
            score = 0
            variance = 0
        # In single precision that is not certain. The test is then made degenerate, so that it is redone in double.
        needs_double_precision = not main_varies and precision != DOUBLE
        if needs_double_precision or not product_varies:
            product[:] = 0

        mean = self._mean
        beta = 0.0
        if _is_strong(score, variance):
            mean, product = self._refitted(self.sample_table.genotype(columns.genotypes, k), product)
        elif not self._published:
            # A weak main effect hardly moves the covariates' slopes, so the adjusted genotype alone is fitted.
            held, _ = held_coefficient(main, self._variance, mean, float(score))
            beta = float(np.nan_to_num(held))
        return Terms(main, product, mean, self._y), beta

    def _refitted(self, g: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Refit the null model with the genotype g among its covariates.

        Returns the new means, which are NaN if the fit fails; and the product less its fit under the new weights.
        """
        trait = self._stored_trait()
        covariates = trait.covariates
        numeric = [*covariates.numeric, ("genotype", g)]
        design = build_design(Covariates(covariates.n, numeric, covariates.factors))
        fit = fit_logistic_or_firth(design, trait.y, trait.columns.get("offset"))
        if not fit.converged:
            return np.full(g.size, np.nan), product
        projection = Projection(design, fit.mean * (1 - fit.mean))
        return fit.mean, projection.residual(product)

    def _fill_terms(self, terms: Terms, beta: float, variants: Variants, out: np.ndarray) -> np.ndarray:
        """Write all samples' weights a and means to `out`, which is 2 x samples.

        Returns the score, its variance and its third moment, or NaNs if the null model's refit failed.
        """
        if np.isnan(terms.mean[0]):
            return np.full(_MOMENT_COUNT, np.nan)
        return interactions.fill_terms(terms, beta, variants.precision.least_share**2, out)

    def _coefficient(
        self, columns: _Columns, k: int, terms: Terms, beta: float, moments: np.ndarray, filled: np.ndarray
    ) -> float:
        """Variant k's b, from all samples, by the first of three fits that is accurate enough.

        `terms`, `beta` and `moments` are those of its test, and `filled` has that test's weights and means. The penalty
        is on b times the environment's standard deviation.
        """
        unit = self._unit
        g = self.sample_table.genotype(columns.genotypes, k)
        explained = 1 - columns.main.variance[k] / columns.main.unadjusted[k]

        # First: only beta and b are fitted.
        rows = np.flatnonzero(g)
        environment = self._environment[self.sample_table.samples[rows]]
        carriers = Terms(g[rows], g[rows] * environment, terms.mean[rows], self._y[rows])
        b = interactions.coefficient(terms, _NO_OTHERS, carriers, beta, moments, explained, unit)
        if not np.isnan(b):
            return b

        # Second: so is the intercept. From here on, b is for one standard deviation of the environment.
        weights = filled[0] / unit
        means = filled[1]
        variances = means * (1 - means)
        score = moments[SCORE] / unit
        start = float(np.clip(score / moments[VARIANCE] * unit**2, -1, 1))
        b = refitted_coefficient(weights, terms.main, variances, means, score, start)

        # Third: the covariates may move any distance along the two columns' fits on them.
        second_order_error = explained * max(abs(beta), abs(b)) * abs(b)
        if not second_order_error <= _ALONG_THE_FIT:
            matrix = np.column_stack([weights, self._nuisance_columns(g, terms)])
            curve = Curve(variances[:, None], means[:, None])
            likelihood = curve.likelihood(self._y - means, matrix)
            with contextlib.suppress(FitError, np.linalg.LinAlgError):
                b = penalised_fit(likelihood, np.zeros(matrix.shape[1]))[0]

        has_sign_of_score = b * score > 0
        return (b if has_sign_of_score else start) / unit

    def _nuisance_columns(self, g: np.ndarray, terms: Terms) -> np.ndarray:
        """Orthogonal columns of mean square 1 that span the adjusted genotype, both columns' fits and a constant."""
        main_fit = g - terms.main
        product_fit = (g * self._environment[self.sample_table.samples] - terms.product) / self._unit
        spanning = np.column_stack([terms.main, main_fit, product_fit, np.ones(g.size)])
        axes, singular_values, _ = np.linalg.svd(spanning, full_matrices=False)
        is_kept = singular_values > _LEAST_SINGULAR_VALUE * singular_values[0]
        return axes[:, is_kept] * np.sqrt(g.size)


def _is_strong(score: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Whether a main effect with this score and variance calls for a new null model."""
    return score**2 > _STRONG_MAIN_EFFECT**2 * variance
