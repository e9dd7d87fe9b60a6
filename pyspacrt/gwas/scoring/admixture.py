"""SPAmix: the genotype is resampled, at each person's own allele frequency.

With r the residuals and f those frequencies, S = sum r (g - 2 f), and each g is binomial with two trials. The
frequencies are linear in the ancestry PCs, so a batch's come from one matrix product, a stretch of people at a time.
"""

from functools import cached_property

import numpy as np

from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.effects import Effects
from pyspacrt.gwas.scoring.own_law import OwnSum, climb_with_own_sums
from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.kernels.variants import own_laws
from pyspacrt.kernels.variants.own_laws import CLIPPED_SCORE, FREQUENCIES, OUTSIDE, SQUARED_FREQUENCIES, THIRD, VARIANCE
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.regressors import Regressors, RowDesign, padded_zeros

_LEAST_ALLELES = 20
_MOST_OUTSIDE = 0.1
_RELEVANT_Z = 1.96
_MOST_MISFIT = 0.1
"""The binomial variance may differ by this share from the one that the genotypes show. That moves p = 1e-4 twofold.
Imputed dosages, males' X, and frequencies that are not linear in the PCs all make it differ more."""
_VALUES_IN_CACHE = 1 << 15


class AdmixtureScorer(Scorer):
    """`other` tests the variants whose genotypes are not binomial at frequencies that the PCs can give."""

    people: Projector

    def __init__(
        self, effects: EffectModel, components: np.ndarray, n_file: int, other: ProjectedScorer | None
    ) -> None:
        self._effects = other.effects if other else Effects(effects, n_file)
        self._other = other
        self._unit = effects.unit
        residual = effects.score / effects.unit
        self._residual = residual - residual.mean()
        n, self._count = components.shape
        # The PCs are centred and scaled, and the column after them is the constant.
        columns = padded_zeros(n, self._count + 1)
        spreads = components.std(axis=0)
        columns[:, : self._count] = (components - components.mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)
        columns[:, self._count] = 1
        self._matrix = columns
        regressors = Regressors(RowDesign(np.zeros(n, np.int32), 1, columns), np.arange(n))
        super().__init__(Projector(effects.samples, n_file, regressors, self._residual, 1.0, 0.0))
        (self._residual_slopes,) = self.people.fit.slopes(self._residual[None])

    def tables(self, settings: VariantSettings) -> list[SampleTable]:
        effects = [self._effects.projector] * (settings.effect_size == "fitted")
        return [self.people, *(self._other.tables(settings) if self._other else effects)]

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """S = sum r (g - 2 f), with each g redrawn as Binomial(2, f) at that person's own allele frequency f.

        f is the linear fit on the PCs, clipped; or a logistic fit, if many linear ones are out of range; or, for the
        rarest variants, the overall frequency. Those, and variants whose variance is not that binomial one, go to the
        other scorer if there is one.
        """
        rows, n = variants.places, self._residual.size
        projected = self.people.project(variants)
        bases = batch.coded.base[rows]
        means = bases + variants.fills
        is_linear = np.minimum(means, 2 - means) * n > _LEAST_ALLELES
        coefficients = self._frequency_coefficients(projected, bases, means, is_linear)
        sums = self._frequency_sums(coefficients, is_linear)
        # The projector's score is r (g - fit).
        scores = projected.score + 2 * sums[:, CLIPPED_SCORE]
        scores += np.where(is_linear, 0, projected.slopes @ self._residual_slopes)
        is_logistic = sums[:, OUTSIDE] > _MOST_OUTSIDE * n

        def genotype(k: int) -> np.ndarray:
            return self.people.genotype(variants, k) + bases[k]

        def frequencies(k: int) -> np.ndarray:
            if is_logistic[k]:
                return self._logistic_frequencies(genotype(k), coefficients[k], projected.variance[k])
            return np.clip(self._matrix @ coefficients[k], 0, 1)

        for k in np.flatnonzero(is_logistic).tolist():
            sums[k] = 0
            own_laws.add_frequency_sums((found := frequencies(k))[None], self._residual, sums[k : k + 1])
            scores[k] = self._residual @ (genotype(k) - 2 * found)
        moments = np.array([scores, 2 * sums[:, VARIANCE], 4 * sums[:, THIRD]])
        is_own = np.ones(rows.size, dtype=bool)
        if self._other is not None:
            if misfits := settings.safeguards.binomial_misfits:
                is_own = is_linear & ~misfits(self.people, variants, means, sums)
            else:
                shown = self._other.variances(variants) / self._unit**2
                is_own = is_linear & (np.abs(moments[1] - shown) <= _MOST_MISFIT * shown)
            self._other.test_some(batch, variants.take(~is_own), settings, table)
            if settings.effect_size != "none":  # Rough tests keep the z that their p-value has.
                spreads = np.sqrt(np.where(moments[1] > 0, moments[1], np.inf))
                table.outcomes.statistic[rows[~is_own]] = scores[~is_own]
                table.outcomes.z[rows[~is_own]] = (scores / spreads)[~is_own]
        table.outcomes.skip(rows[is_own & ~(moments[1] > 0)], "degenerate")
        tested = np.flatnonzero(is_own & (moments[1] > 0))

        def sum_of(place: int) -> OwnSum:
            return OwnSum(self._residual, 2, frequencies(tested[place]), lambda: genotype(tested[place]))

        climb_with_own_sums(rows[tested], moments[:, tested], sum_of, batch.ids, settings, table)
        self._estimate(variants.take(tested), settings, table)

    def _estimate(self, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        rows = variants.places
        if settings.effect_size == "one_step":
            table.one_step(rows, table.variance[rows], 1.0, settings, self._effects.degrees_of_freedom)
        elif settings.effect_size == "fitted":
            by_firth = np.exp(table.outcomes.log_pvalue[rows]) < settings.firth_below
            estimates = self._effects.estimate(variants, None, by_firth)
            # The tested score is the same one, in other units.
            table.put_effects(rows, estimates._replace(score=None, unit=1.0), settings)

    def _frequency_coefficients(
        self, projected: Projected, bases: np.ndarray, means: np.ndarray, is_linear: np.ndarray
    ) -> np.ndarray:
        """Variants x columns, of the effect allele's frequency. With too few alleles to fit, it is the same for all."""
        with_intercept = self.people.coefficients(projected.slopes)
        coefficients = with_intercept[:, 1:] * is_linear[:, None]
        coefficients[:, self._count] += np.where(is_linear, bases + with_intercept[:, 0], means)
        return coefficients / 2

    def _frequency_sums(self, coefficients: np.ndarray, is_linear: np.ndarray) -> np.ndarray:
        """As `own_laws.add_frequency_sums` gives them."""
        residual, f = self._residual, coefficients[:, self._count]
        out = np.zeros((f.size, 6))
        out[:, VARIANCE], out[:, THIRD] = np.outer(self._residual_powers, f * (1 - f))
        out[:, FREQUENCIES], out[:, SQUARED_FREQUENCIES] = residual.size * f, residual.size * f**2
        varying, sums = coefficients[is_linear], np.zeros((np.count_nonzero(is_linear), 6))
        stretch = max(_VALUES_IN_CACHE // max(len(varying), 1), 128)
        for first in range(0, residual.size if len(varying) else 0, stretch):
            some = slice(first, first + stretch)
            own_laws.add_frequency_sums(varying @ self._matrix[some].T, residual[some], sums)
        out[is_linear] = sums
        return out

    @cached_property
    def _residual_powers(self) -> tuple[float, float]:
        return np.sum(self._residual**2), np.sum(np.abs(self._residual) ** 3)

    @cached_property
    def _unit_errors(self) -> np.ndarray:
        """Of the PCs' coefficients, for a residual variance of 1."""
        return np.linalg.norm(self.people.fit.transform[1 : 1 + self._count], axis=1)

    def _logistic_frequencies(self, g: np.ndarray, linear: np.ndarray, residual_squares: float) -> np.ndarray:
        """Where the `linear` ones leave their range: from a logistic model of carrying the minor allele."""
        is_flipped = g.mean() > 1
        noise = np.sqrt(max(residual_squares, 0) / (g.size - self._count - 1))
        relevant = np.flatnonzero(np.abs(2 * linear[: self._count]) > _RELEVANT_Z * noise * self._unit_errors)
        carries = ((2 - g if is_flipped else g) > 0.5) * 1.0
        if relevant.size and carries.sum() > _LEAST_ALLELES:
            design = build_design(Covariates(g.size, [("", self._matrix[:, k]) for k in relevant]))
            if (fit := fit_glm(design, carries, "binomial")).converged:
                major = np.sqrt(1 - fit.mean)
                return major if is_flipped else 1 - major
        return np.full(g.size, g.mean() / 2)
