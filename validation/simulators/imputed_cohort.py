"""A simulated biobank as analysts get it: imputed dosages, many covariates, and traits with their own gaps."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

PCS = [f"PC{k}" for k in range(1, 21)]
COVARIATES = ["age", "age2", "sex", *PCS, "centre"]
"""With the 22 centres, the design has 45 columns."""
_ANCESTRY_SHARES = 0.85, 0.07, 0.05, 0.03
_CENTRES, _CHROMOSOMES, _HAPLOTYPE_POOL = 22, 22, 5000


class ImputedCohort:
    """`people` has the covariates, binary traits y1, y2, ... with 2% to 20% cases, and skewed traits q1 to q10.

    The first fifth are pairs of siblings, who share risk but not genotypes, so the GRM serves only for timing.
    """

    def __init__(self, n: int, binary_traits: int = 10, seed: int = 34) -> None:
        rng = self._rng = np.random.default_rng(seed)
        self.ancestry = rng.choice(len(_ANCESTRY_SHARES), n, p=_ANCESTRY_SHARES)
        self._siblings = n // 10 * 2
        self._polygenic = rng.normal(0, 0.4, n)
        self._centre = rng.integers(_CENTRES, size=n)
        self.people = self._covariates(n)
        traits = {}
        for k in range(binary_traits):
            prevalence = 0.02 * 10 ** (k % 10 / 9)
            risk = self._risk() + self._polygenic * (k == 0)
            traits[f"y{k + 1}"] = self._with_gaps(rng.random(n) < expit(logit(prevalence) - 0.4 + risk))
        for k in range(10):
            noise = rng.gamma(4, 0.5, n) * (1 + 0.2 * self.people["sex"].to_numpy())
            traits[f"q{k + 1}"] = self._with_gaps(self._risk() + noise)
        self.people = self.people.join(pd.DataFrame(traits, self.people.index))

    def _covariates(self, n: int) -> pd.DataFrame:
        rng = self._rng
        people = pd.DataFrame(rng.standard_t(6, (n, len(PCS))), pd.Index([f"s{k}" for k in range(n)], name="IID"), PCS)
        for group in range(1, len(_ANCESTRY_SHARES)):
            people[f"PC{group}"] = people[f"PC{group}"] / 10 + (self.ancestry == group)
        age = rng.uniform(40, 70, n)
        people = people.assign(age=age, age2=age**2, sex=rng.integers(2, size=n), smoker=rng.integers(2, size=n))
        return people.assign(centre=[f"c{k}" for k in self._centre])

    def _risk(self) -> np.ndarray:
        rng, people = self._rng, self.people
        familial = rng.normal(0, 0.5, len(people))
        familial[1 : self._siblings : 2] = familial[: self._siblings : 2]
        known = 0.05 * (people["age"] - 55) + 0.3 * people["sex"] + people[PCS[:3]] @ rng.normal(0, 0.3, 3)
        return known.to_numpy() + rng.normal(0, 0.15, _CENTRES)[self._centre] + familial

    def _with_gaps(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._rng.random(values.size) < self._rng.uniform(0.02, 0.3), np.nan, values)

    def haplotype_chances(self) -> np.ndarray:
        """2 x people, for a new variant. Its frequency is log-uniform on 0.001 to 0.5, and differs by ancestry.

        Each chance has a beta distribution, with an imputation r^2 from about 0.6 for the rarest to 0.97.
        """
        rng = self._rng
        frequency = 0.001 * 500 ** rng.random()
        r_squared = 1 - 0.03 * (0.5 / frequency) ** 0.42 * rng.uniform(0.5, 1.5)
        concentration = 1 / r_squared - 1
        by_ancestry = np.minimum(frequency * np.append(1, rng.lognormal(0, 0.5, 3)), 0.9)
        pools = np.array([rng.beta(p * concentration, (1 - p) * concentration, _HAPLOTYPE_POOL) for p in by_ancestry])
        return pools[self.ancestry, rng.integers(_HAPLOTYPE_POOL, size=(2, self.ancestry.size))]

    def write_people(self, path: Path, columns: list[str]) -> None:
        table = self.people[columns].reset_index()
        table.insert(0, "FID", table["IID"])
        table.to_csv(path, sep="\t", index=False, na_rep="NA", float_format="%.6g")

    def write_genotypes(self, folder: Path, variants: int) -> None:
        """imputed.pgen has dosages, and array.pgen calls of which 1% are missing."""
        import pgenlib

        rng, n = self._rng, len(self.people)
        places = "".join(f"{1 + _CHROMOSOMES * k // variants}\t{k + 1}\tv{k}\tG\tA\n" for k in range(variants))
        for name in ("imputed", "array"):
            (folder / f"{name}.pvar").write_text(f"#CHROM\tPOS\tID\tREF\tALT\n{places}")
            (folder / f"{name}.psam").write_text("#FID\tIID\tSEX\n" + self._twice("\t", "\tNA\n"))
        imputed = pgenlib.PgenWriter(bytes(folder / "imputed.pgen"), n, variants, False, dosage_present=True)
        with imputed, pgenlib.PgenWriter(bytes(folder / "array.pgen"), n, variants, False) as array:
            for _ in range(variants):
                chances = self.haplotype_chances()
                imputed.append_dosages(chances.sum(axis=0).round(3))
                calls = (rng.random(chances.shape, np.float32) < chances).astype(np.int8).sum(axis=0, dtype=np.int8)
                calls[rng.integers(n, size=n // 100)] = -9
                array.append_biallelic(calls)

    def write_grm(self, prefix: Path) -> None:
        Path(f"{prefix}.grm.id").write_text(self._twice("\t", "\n"))
        pairs = (f"{k}\t{k - 1}\t0.5\n" * (k < self._siblings and k % 2) for k in range(len(self.people)))
        Path(f"{prefix}.grm.sp").write_text("".join(f"{pair}{k}\t{k}\t1\n" for k, pair in enumerate(pairs)))

    def write_loco(self, path: Path) -> None:
        """Predictions of y1, in REGENIE's layout."""
        predictions = self._polygenic + self._rng.normal(0, 0.05, (_CHROMOSOMES, self._polygenic.size))
        with open(path, "w") as stream:
            stream.write(f"FID_IID {self._twice('_', ' ').strip()}\n")
            np.savetxt(stream, np.column_stack([np.arange(_CHROMOSOMES) + 1, predictions.round(4)]), "%g")

    def _twice(self, between: str, after: str) -> str:
        """Each ID serves as its family's too."""
        return "".join(f"{name}{between}{name}{after}" for name in self.people.index)
