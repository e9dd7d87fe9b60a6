"""The law of sum(residual x genotype) when the genotypes are redrawn, family by family.

Every subset of a family is listed, with the number of founders' alleles that reach just that subset. Each such allele
is the variant with the variant's frequency, and then adds the subset's total residual. That has the exact variance at
any frequency. Its tail is exact as the frequency goes to 0, and errs on the long side for a common variant, so a
family that dominates such a variant's score has all its genotypes listed instead.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models import inheritance
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.laws.dependent_blocks import Blocks
from pyspacrt.tails.laws.standard import Binomial, Categorical
from pyspacrt.tails.laws.stratified import Stratified

_BINS = 1024
_COMMON = 0.02
_DOMINANT_SHARE, _LISTED_SHARE, _LARGEST_LISTED = 0.05, 0.005, 5
"""If one family holds the first share of the variance, those that hold the second and are this small are listed."""
_REST_WEIGHTS = np.linspace(0.5, 1.5, 128)


class _Alleles(NamedTuple):
    """Founders' alleles, by what they add to the score."""

    weight: np.ndarray
    expected: np.ndarray
    stratum: np.ndarray

    def binned(self, width: float) -> "_Alleles":
        cells = np.rint(self.weight / width) * (self.stratum.max() + 1) + self.stratum
        _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
        count = np.bincount(cell, self.expected)
        return _Alleles(np.bincount(cell, self.expected * self.weight) / count, count, self.stratum[first])


class _Family(NamedTuple):
    members: np.ndarray
    alleles: _Alleles
    relatedness: np.ndarray
    both_shared: np.ndarray


class InheritedLaw:
    """`both_shared` has 1 + the chance of sharing two alleles for the pairs where that is known."""

    def __init__(
        self, residual: np.ndarray, strata: np.ndarray, relatedness: sparse.csr_array, both_shared: sparse.csr_array
    ) -> None:
        self._residual, self._strata = residual, strata
        self._listed: list[_Family] = []
        parts = []
        total = residual @ (relatedness @ residual)
        largest = 0.0
        for members in inheritance.families(relatedness):
            pairs = inheritance.within(relatedness, members)
            has = inheritance.subsets(members.shape[1])
            counts = inheritance.founder_alleles(pairs, members.shape[1])
            weights = residual[members] @ has.T
            # A subset has the allele frequency of its member with the largest residual.
            leaders = (np.abs(residual[members])[:, None, :] * has + 1e-300 * has).argmax(axis=2)
            alleles = _Alleles(weights, counts, np.take_along_axis(strata[members], leaders, axis=1))
            parts.append(_Alleles(*(field[counts > 1e-9] for field in alleles)))
            shares = (counts * weights**2).sum(axis=1) / (2 * total)
            largest = max(largest, shares.max())
            for k in np.flatnonzero(shares >= _LISTED_SHARE) if members.shape[1] <= _LARGEST_LISTED else ():
                known = inheritance.within(both_shared, members[k : k + 1])[0]
                both = np.where(known > 0, known - 1, inheritance.assumed_both_shared(pairs[k]))
                self._listed.append(_Family(members[k], _Alleles(*(field[k] for field in alleles)), pairs[k], both))
        self._listed = self._listed if largest >= _DOMINANT_SHARE else []
        every = _Alleles(*map(np.concatenate, zip(*parts, strict=True)))
        self.resolution = float(np.abs(every.weight).max()) / _BINS
        self._alleles = every.binned(self.resolution)

    def moments(self, power: int, absolute: bool = False) -> np.ndarray:
        """For each stratum, the mean of weight^power for an allele of one of its people."""
        weight, count, stratum = self._alleles
        sizes = np.bincount(self._strata)
        return np.bincount(stratum, count * (np.abs(weight) if absolute else weight) ** power, sizes.size) / (2 * sizes)

    def by_person(self) -> Stratified:
        """What one carrier stands for: the weight of a founder's allele, or 0 where a relative accounts for it."""
        weight, count, stratum = self._alleles
        laws = []
        for k, size in enumerate(np.bincount(self._strata)):
            counts = np.append(count[stratum == k], max(2 * size - count[stratum == k].sum(), 1e-9))
            laws.append(Categorical(np.append(weight[stratum == k], 0), counts / counts.sum()))
        return Stratified(laws, self._strata)

    def chance_of_one_beyond(self, s: float, frequencies: np.ndarray) -> float:
        """That some allele alone adds as much as s, in size."""
        weight, count, stratum = self._alleles
        return float(-np.expm1(-(count * frequencies[stratum]) @ (np.abs(weight) >= abs(s))))

    def total(self, frequencies: np.ndarray) -> WeightedSum:
        """At each stratum's frequency of the minor allele."""
        if self._listed and frequencies.min() >= _COMMON and frequencies.max() < 1:
            return self._with_listed_families(frequencies)
        weight, count, stratum = (field[frequencies[self._alleles.stratum] > 0] for field in self._alleles)
        frequency = frequencies[stratum]
        trials = np.ceil(count - 1e-6).clip(1)
        # A fraction of an allele becomes a whole one that is rarer, with the same variance.
        variance = frequency * (1 - frequency) * np.minimum(count / trials, 1)
        chance = 2 * variance / (1 + np.sqrt(1 - 4 * variance))
        return WeightedSum(Binomial(trials, np.where(frequency > 0.5, 1 - chance, chance)), weight)

    def _with_listed_families(self, frequencies: np.ndarray) -> WeightedSum:
        """All the other families become two-point terms with their variance and skew."""

        def cumulants(alleles: _Alleles) -> np.ndarray:
            f = frequencies[alleles.stratum]
            spread = alleles.expected * f * (1 - f) * alleles.weight**2
            return np.array([spread.sum(), spread @ (alleles.weight * (1 - 2 * f))])

        tables = [
            inheritance.joint_genotypes(
                family.relatedness,
                family.both_shared,
                family.members.size,
                frequencies[self._strata[family.members]].mean(),
            )
            for family in self._listed
        ]
        variance, third = cumulants(self._alleles) - sum(cumulants(family.alleles) for family in self._listed)
        variance = max(variance, 1e-6 * cumulants(self._alleles)[0])
        squares, cubes = np.sum(_REST_WEIGHTS**2), np.sum(_REST_WEIGHTS**3)
        skew = np.clip(third / variance**1.5 * squares**1.5 / cubes, -30, 30)
        chance = (1 - skew / np.sqrt(skew**2 + 4)) / 2
        tables += [(np.array([[0.0], [1.0]]), np.array([1 - chance, chance]))] * _REST_WEIGHTS.size
        rest = _REST_WEIGHTS * np.sqrt(variance / (squares * chance * (1 - chance)))
        weights = np.concatenate([*(self._residual[family.members] for family in self._listed), rest])
        return WeightedSum(*Blocks(*zip(*tables, strict=True))._independent_terms(weights))
