"""SPAGRM (Xu et al. 2025): any trait's residuals are the weights, and the families' genotypes are redrawn."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.gwas.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.effects import EffectModel, Effects
from pyspacrt.gwas.inherited_law import InheritedLaw
from pyspacrt.gwas.projector import Projector, Variants, constant_first_basis
from pyspacrt.gwas.scorers import Scorer, doubts_normal, overrules_normal
from pyspacrt.gwas.trait import Trait
from pyspacrt.io.people.ibd import read_ibd
from pyspacrt.io.people.sample_ids import SampleIndex
from pyspacrt.models.strata import variance_strata
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.tails.engine import evaluate, normal_log_pvalues
from pyspacrt.tails.result import Result

_RARE = 0.01
"""Under this frequency the score's steps show, so it must not be stretched past one."""


def sharing_matrix(ibd: TableSource, genotyped: SampleIndex, samples: np.ndarray) -> sparse.csr_array:
    """Among these samples, 1 + the chance of sharing two alleles where `ibd` gives it."""
    if ibd is None:
        return sparse.csr_array((samples.size, samples.size))
    sharing = read_ibd(ibd)
    place = np.full(len(genotyped.ids) + 1, -1)
    place[samples] = np.arange(samples.size)
    pairs = np.sort(
        [place[genotyped.find(SampleIndex(list(own)), "the genotypes", "ibd")] for own in sharing[:2]], axis=0
    )
    _, first = np.unique(pairs, axis=1, return_index=True)
    first = first[pairs[0, first] >= 0]
    return sparse.csr_array((1 + sharing.both[first], tuple(pairs[:, first])), shape=(samples.size, samples.size))


class FamilyScorer(Scorer):
    """Unless `published`, people of like variance have their own allele frequency, and a variant its own variance."""

    people: Projector

    def __init__(
        self,
        trait: Trait,
        effects: EffectModel,
        grm: sparse.csc_array,
        both_shared: sparse.csr_array,
        n_file: int,
        published: bool,
    ) -> None:
        if not (grm.diagonal() > 0).all():
            raise InputError("the GRM lacks some of its diagonal; each sample needs an entry with itself.")
        scale = sparse.diags_array(grm.diagonal() ** -0.5)
        relatedness = (scale @ grm @ scale).tocsr()
        score = effects.score
        self._strata = strata = np.zeros(score.size, int) if published else variance_strata(trait.design, score)
        self._sizes = np.bincount(strata)
        self._published = published
        residual = score - (np.bincount(strata, score) / self._sizes)[strata]
        shown = np.bincount(strata, residual * ((grm if published else relatedness) @ residual))
        if not shown.sum() > 0:
            raise InputError("the GRM gives the score no positive variance; pass --repair-grm.")
        information = (np.maximum(shown, 0.1 * np.bincount(strata, residual**2)) / self._sizes)[strata] + 1e-300
        if not published:
            basis = constant_first_basis(trait.design, information)
            residual = residual - (basis @ residual) @ basis * information
        self._law = InheritedLaw(residual, strata, relatedness, both_shared)
        self._residual, self._information = residual, information
        third = self._law.moments(3, absolute=True)[strata]
        super().__init__(Projector(trait.samples, n_file, trait.design, residual, information, third))
        self._effects = Effects(effects, n_file)

    def third_cumulants(self) -> np.ndarray:
        return self._law.moments(3)[self._strata]

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        out, options = table.outcomes, settings.tail
        projected = self.people.project(variants, variants.sums)
        explained = ~(projected.variance > 1e-10 * projected.unadjusted)
        out.skip(variants.places[explained], "degenerate")
        variants = variants.take(~explained)
        projected = projected.take(~explained)
        rows = variants.places
        score = projected.score
        variance = projected.variance
        if self._published:
            mean = batch.coded.base[rows] + variants.fills
            variance = mean * (1 - mean / 2) * self._information.sum()
            score = np.array([self.people.genotype(variants, k) @ self._residual for k in range(rows.size)])
        z = score / np.sqrt(variance)
        normal = normal_log_pvalues(z, options.alternative)
        out.z[rows], out.log_pvalue[rows], table.variance[rows] = z, normal, variance
        out.mark_tail(rows, "normal")
        is_large = np.abs(z) >= settings.normal_below
        seems_small, masked = doubts_normal(options, normal, z, 2 * projected.extra / variance**1.5)
        for k in np.flatnonzero((is_large | seems_small | masked) & (options.tail != "normal")).tolist():
            x = self.people.genotype(variants, k) + batch.coded.base[rows[k]]
            found = self._tail(x, z[k], variance[k], options, batch.ids[rows[k]], not (is_large[k] or seems_small[k]))
            if found and (is_large[k] or overrules_normal(options, normal[k], found.log_pvalue, found.tail)):
                out.put(rows[k], replace(found, z=z[k]))
        out.statistic[rows] = score
        if settings.effect_size == "one_step":
            table.one_step(rows, variance, 1.0, options.alternative == "two-sided")
            return
        by_firth = np.exp(out.log_pvalue[rows]) < settings.firth_below
        table.put_effects(rows, self._effects.estimate(variants, None, by_firth), options.alternative)

    def _tail(
        self, x: np.ndarray, z: float, variance: float, options: ScanOptions, name: str, may_be_ordinary: bool
    ) -> Result | None:
        """None if the p-value is surely large."""
        sign, minor = (-1.0, 2 - x) if x.mean() > 1 else (1.0, x)
        is_rare = minor.mean() / 2 < _RARE and not self._published
        # What one allele counts for: 1 for calls, but 2 for males on X, and a weight in a burden.
        step = minor @ minor / minor.sum() if is_rare else 1.0
        frequencies = np.clip(np.bincount(self._strata, minor) / step / (2 * self._sizes), 0, 1 - 1e-9)
        centred = (minor / step - 2 * frequencies[self._strata]) @ self._residual
        if (
            may_be_ordinary
            and options.is_outward
            and self._law.chance_of_one_beyond(centred, frequencies) > 4 * options.level
        ):
            return None
        total = self._law.total(frequencies)
        spread = total.sd * total.unit
        s = sign * z * spread
        if is_rare:
            s = (
                np.sign(centred)
                * max(abs(centred) - self._law.resolution, 0)
                * min(step * spread / np.sqrt(variance), 1)
            )
        return evaluate(total if sign > 0 else total.negated(), sign * s, options.for_test(name))
