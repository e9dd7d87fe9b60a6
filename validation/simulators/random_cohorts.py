"""Null cohorts, each composed at random of the things that break a genetic test's null distribution."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

TRAITS = ("binary", "quantitative", "counts", "survival", "ordinal")
BANDS = ("rare", "low", "common", "private")
"""2 to 20 copies; frequencies of 0.5% to 5%; of 5% to 50%; and variants that only the small group carries."""
PLANTED = 5


class Design(NamedTuple):
    trait: str
    n: int
    skew: str
    prevalence: float
    sibship: int
    """1 if nobody is related."""
    related_share: float
    is_ascertained: bool
    """Whether the families were chosen for their high liability."""
    small_group: int
    """Its size, or 0."""
    batches: int
    is_u_shaped: bool
    """Whether variance and allele frequencies rise towards both ends of a covariate."""
    gaps: float
    """The share of people without the trait. A fifth as many calls are missing."""
    covariates: int
    imputation_quality: float

    @classmethod
    def drawn(cls, rng: np.random.Generator, number: int) -> "Design":
        def one_of(*choices: Any) -> Any:
            return choices[rng.integers(len(choices))]

        trait = TRAITS[number % len(TRAITS)]
        n = one_of(120, 500, 3000, 3000) if trait in ("quantitative", "counts") else one_of(1000, 3000, 3000)
        sibship = one_of(1, 1, 2, 3, 8)
        return cls(
            trait,
            n,
            skew=one_of("normal", "gamma", "log-normal"),
            prevalence=one_of(0.03, 0.1, 0.3),
            sibship=sibship,
            related_share=one_of(0.08, 0.5, 1.0) * (sibship > 1),
            is_ascertained=one_of(False, True) and sibship > 1,
            small_group=one_of(0, 20, 80) * (n >= 1000),
            batches=one_of(1, 4, 12) if n >= 500 else 1,
            is_u_shaped=one_of(False, False, True),
            gaps=one_of(0.0, 0.2) * (n > 120),
            covariates=one_of(2, 8, 25),
            imputation_quality=one_of(1.0, 1.0, 0.5),
        )


@dataclass
class RandomCohort:
    design: Design
    rng: np.random.Generator

    def __post_init__(self) -> None:
        design, rng, n = self.design, self.rng, self.design.n
        families = int(design.related_share * n) // design.sibship
        sizes = np.r_[np.full(families, design.sibship), np.ones(n - families * design.sibship, int)]
        self._family = np.repeat(np.arange(sizes.size), sizes)
        self._is_related = sizes[self._family] > 1
        # Siblings share their ancestry. The small group is made of whole families.
        self._ancestry = rng.normal(size=sizes.size)
        order = rng.permutation(sizes.size)
        self._in_group = np.isin(np.arange(sizes.size), order[np.cumsum(sizes[order]) <= design.small_group])
        self.covariates = pd.DataFrame(rng.normal(size=(n, design.covariates))).add_prefix("x")
        self.covariates["PC1"] = self._ancestry[self._family]
        self.covariates.pop("x0")
        if design.small_group:
            self.covariates["group"] = np.where(self._in_group[self._family], "small", "large")
        self._batch = rng.integers(design.batches, size=n)
        if design.batches > 1:
            self.covariates["batch"] = self._batch.astype(str)

    def grm(self) -> sparse.csc_array:
        members = sparse.csc_array((np.ones(self.design.n), (np.arange(self.design.n), self._family)))
        return ((members @ members.T + sparse.eye_array(self.design.n)) / 2).tocsc()

    def genotypes(self, band: str, count: int) -> np.ndarray:
        """People x variants, with alleles dropped from each family's two parents."""
        design, rng = self.design, self.rng
        low, high = {"rare": (1 / design.n, 10 / design.n), "low": (0.005, 0.05)}.get(band, (0.05, 0.5))
        frequency = np.exp(rng.uniform(np.log(low), np.log(high), count))
        relative = np.exp(0.3 * self._ancestry)
        if design.is_u_shaped:
            relative = 0.3 + np.minimum(self._ancestry**2, 4) / 2
        # Planted variants that shared a pattern would lend each other their effects.
        relative = {"private": self._in_group, "planted": np.ones(relative.size)}.get(band, relative / relative.mean())
        chances = np.minimum(np.outer(relative, frequency), 0.9).astype(np.float32)
        parents = rng.random((2, 2, *chances.shape), dtype=np.float32) < chances
        passes_first = rng.random((2, design.n, count), dtype=np.float32) < 0.5
        calls = np.where(passes_first, parents[:, 0, self._family], parents[:, 1, self._family]).sum(
            0, dtype=np.float32
        )
        if design.imputation_quality < 1:
            # An imputed allele is certain, or else it is only its frequency.
            is_certain = rng.random(calls.shape, dtype=np.float32) < design.imputation_quality
            calls = np.where(is_certain, calls, (2 * chances[self._family]).round(2))
        calls[rng.random(calls.shape, dtype=np.float32) < design.gaps / 5] = np.nan
        return calls

    def _noise(self) -> np.ndarray:
        """With mean 0 and variance 1."""
        rng, n = self.rng, self.design.n
        draws = {"normal": rng.normal(size=n), "gamma": rng.gamma(2, size=n), "log-normal": rng.lognormal(0, 0.8, n)}
        return (draws[self.design.skew] - draws[self.design.skew].mean()) / draws[self.design.skew].std()

    def phenotypes(self, signal: np.ndarray | float = 0.0) -> pd.DataFrame:
        design, rng, n = self.design, self.rng, self.design.n
        ancestry, in_group = self._ancestry[self._family], self._in_group[self._family]
        polygenic = (rng.normal(size=self._ancestry.size)[self._family] + rng.normal(size=n)) / 2
        batch_means, batch_spreads = rng.normal(0, [[0.2], [0.1]], (2, design.batches))[:, self._batch]
        spread = np.exp(batch_spreads) * np.where(in_group, rng.uniform(1.3, 2.2), 1)
        if design.is_u_shaped:
            spread *= np.sqrt(0.4 + 0.6 * ancestry**2)
        mean = 0.3 * ancestry + 0.2 * self.covariates["x1"].to_numpy() + batch_means + 0.5 * in_group + signal
        mean = mean + 0.6 * polygenic * (design.sibship > 1)
        if design.is_ascertained and design.related_share < 1:
            mean = mean + 2.5 * self._is_related
        table = pd.DataFrame(self._outcomes(mean, spread))
        return table.assign(y=table["y"].mask(rng.random(n) < design.gaps))

    def _outcomes(self, mean: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        design, rng = self.design, self.rng
        threshold = -ndtri(design.prevalence)
        match design.trait:
            case "quantitative":
                return {"y": mean + spread * self._noise()}
            case "counts":
                shape = {"normal": 10, "gamma": 3, "log-normal": 1}[design.skew] / spread**2
                return {"y": rng.poisson(np.exp(1.5 + mean / 2) * rng.gamma(shape, 1 / shape)) * 1.0}
            case "survival":
                failure = rng.exponential(np.exp(-mean)) / design.prevalence
                censoring = rng.uniform(0, 2, design.n) * spread
                return {"y": (failure < censoring) * 1.0, "time": np.minimum(failure, censoring)}
        steps = threshold + np.array([0, 0.5, 1] if design.trait == "ordinal" else [0])
        return {"y": np.digitize(mean + rng.logistic(0, 0.6, design.n), steps) * 1.0}

    def methods(self) -> dict[str, dict[str, Any]]:
        """Those that apply, with their options for `run_gwas`."""
        trait = self.design.trait
        family = {"binary": "binomial", "quantitative": "gaussian", "counts": "negative_binomial"}.get(trait)
        model: dict[str, Any] = {"time": "time"} if trait == "survival" else {"family": family} if family else {}
        if self.design.sibship == 1:
            own = {"survival": "spacox", "ordinal": "polmm"}.get(trait, "glm_rr")
            names = [own] if trait == "ordinal" else [own, "spamix"]
        else:
            model["grm"] = self.grm()
            names = {"counts": ["spagrm"], "survival": ["gate", "spagrm"], "ordinal": ["polmm"]}.get(
                trait, ["saige", "spagrm"]
            )
        return {name: model | {"method": name} for name in names}
