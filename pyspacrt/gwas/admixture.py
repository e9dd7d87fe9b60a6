"""SPAmix: the genotype is resampled, at each person's own allele frequency."""

import numpy as np

from pyspacrt.gwas.scorers import PerVariantScorer
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.tails.laws import Binomial, Law

_LEAST_ALLELES = 20
_MOST_OUTSIDE = 0.1
_RELEVANT_Z = 1.96


class AdmixtureScorer(PerVariantScorer):
    def __init__(self, samples: np.ndarray, residual: np.ndarray, components: np.ndarray, n_file: int) -> None:
        super().__init__(samples, n_file)
        self._residual, self._components = residual - residual.mean(), components
        self._matrix = np.column_stack([np.ones(samples.size), components])
        self._solver = np.linalg.pinv(self._matrix)
        self._unit_errors = np.linalg.norm(self._solver, axis=1)

    def construct(self, g: np.ndarray) -> tuple[Law, np.ndarray, np.ndarray]:
        flipped = g.mean() > 1
        frequency = self._frequencies(2 - g if flipped else g)
        frequency = 1 - frequency if flipped else frequency
        return Binomial(2, frequency), self._residual, g - 2 * frequency

    def _frequencies(self, g: np.ndarray) -> np.ndarray:
        """Of the minor allele: linear in the PCs where that stays in range, and logistic where it does not."""
        overall = np.full(g.size, g.mean() / 2)
        if g.sum() <= _LEAST_ALLELES:
            return overall
        slopes = self._solver @ g
        linear = self._matrix @ slopes / 2
        if np.mean((linear < 0) | (linear > 1)) <= _MOST_OUTSIDE:
            return np.clip(linear, 0, 1)
        noise = np.sqrt(np.sum((g - 2 * linear) ** 2) / (g.size - slopes.size))
        relevant = np.flatnonzero((np.abs(slopes) > _RELEVANT_Z * noise * self._unit_errors)[1:])
        carries = (g > 0.5) * 1.0
        if relevant.size == 0 or carries.sum() <= _LEAST_ALLELES:
            return overall
        fit = fit_glm(
            build_design(Covariates(g.size, [("", self._components[:, k]) for k in relevant])), carries, "binomial"
        )
        return 1 - np.sqrt(1 - fit.mean) if fit.converged else overall
