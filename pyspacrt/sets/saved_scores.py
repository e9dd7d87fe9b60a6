"""A set's summary statistics, for `save_scores`: in the spirit of Meta-SAIGE (Park et al. 2025) and REMETA.

Each variant has its score S_j in its minor allele, scaled so that E S_j = beta Var S_j for a small effect beta. Scores
of several cohorts can then be added. Their covariance is stored as

    Cov(S_j, S_k) = R_jk - m_j m_k

where m m' is the part that the intercept explains. R is then near 0 unless the two variants share carriers or ancestry,
so few of its entries are kept.

The saddlepoint needs the terms of S_j, one for each carrier. They are tallied by *shape*, the standardised null
distribution of the carrier's residual; by *length*, the term's standard deviation; and by *load*, how many of the set's
other rare alleles the carrier has, over the mean among the variant's carriers. No record says who a carrier is, and
none holds a sample's covariates.
"""

import hashlib
import math

import numpy as np
from scipy import sparse

from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.scoring.projector import Projector
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.results.score_file import PAIR, TERM, VARIANT, BlockOfScores, Codes, SetScores, TraitFacts
from pyspacrt.io.variant_names import plain_names_of
from pyspacrt.sets.columns import Column, as_matrix
from pyspacrt.sets.genotyped_set import GenotypedSet, SetVariant
from pyspacrt.sets.one_set import column_tests

_LEAST_CORRELATION = 1e-3
"""A smaller entry of R, over the two scores' standard deviations, is dropped."""
_ROWS_AT_ONCE = 512
"""Of R, which is dense until then."""
_LENGTH_BIN = 0.2
"""The terms of one variant and shape are merged if their log lengths are in one bin of this width, and so are the logs
of 1 + their other alleles."""
_RARITY_POWER = 24
"""In a load, an allele of frequency f counts (1 - f) to this power, as it does in the default weights."""


def add_scores(block: BlockOfScores, genotyped: GenotypedSet) -> None:
    """Add the set, with all its variants: which of them a mask takes depends on the other cohorts too."""
    scorer = genotyped.scorer
    if scorer is None or not genotyped.called:
        return
    entries = genotyped.called
    variants, names = _described(genotyped, block.codes)

    projector = scorer.sample_table
    assert isinstance(projector, Projector)
    genotypes = as_matrix([Column(entry.minor.rows, entry.minor.dosages, 1, 0) for entry in entries], projector.n_file)
    table, slopes = column_tests(scorer, genotyped.name, genotypes, genotyped.settings.variant.rough)
    kept = np.flatnonzero(table.variance > 0)
    genotypes = genotypes[:, kept]
    slopes = slopes[kept]

    # As in the tests of one cohort, each variant's genotypes are scaled to the variance of its single-variant test.
    products = projector.products(genotypes)
    information = _information(scorer.effect_model)
    unit = information / projector.diagonal.sum()  # It turns the test's score into the likelihood's.
    variances = table.variance[kept] * unit**2
    scales = np.sqrt(variances / (products.diagonal() - np.sum(slopes**2, axis=1)))
    means, other_slopes = projector.split_slopes(slopes)
    variants["score"][kept] = table.outcomes.z[kept] * np.sqrt(variances)
    variants["variance"][kept] = variances
    variants["mean"][kept] = means * scales

    pairs = _pairs(products, other_slopes, scales, variances)
    pairs["first"] = kept[pairs["first"]]
    pairs["second"] = kept[pairs["second"]]
    terms = _terms(scorer, projector, genotypes, scales, block.codes)
    terms["variant"] = kept[terms["variant"]]

    is_linear = scorer.effect_model.curve is None
    trait = TraitFacts(genotyped.trait, genotyped.n, bool(genotyped.cases), is_linear)
    block.residual_sds.setdefault(trait.name, math.sqrt(genotyped.n / (information * unit)))
    block.add(genotyped.name, trait, genotyped.chromosome, genotyped.position, SetScores(variants, pairs, terms, names))


def _information(model: EffectModel) -> float:
    """How far the sum of the samples' scores moves, for a unit shift of all their linear predictors.

    With random effects, that is by the marginal information.
    """
    by_sample = model.marginal[0] if model.marginal else model.information
    return float(by_sample.sum() / model.unit)


def _described(genotyped: GenotypedSet, codes: Codes) -> tuple[np.ndarray, np.ndarray]:
    """The records of the set's variants, with 0 for their statistics; and their names."""
    records = []
    lines = []
    for entry in genotyped.called:
        key, is_second_allele = _identity(entry)
        member = entry.member
        minor = entry.minor
        carriers = minor.carriers
        n_cases = np.count_nonzero(genotyped.cases.members[carriers]) if genotyped.cases else 0
        digest = int.from_bytes(hashlib.blake2b(key.encode(), digest_size=8).digest(), "little")
        labels = codes.of("labels", member.annotation), codes.of("labels", member.domain)
        counts = minor.copies, minor.called_alleles, carriers.size, n_cases
        records.append((digest, is_second_allele, *labels, member.weight, member.frequency, *counts, 0, 0, 0))
        lines.append(f"{' '.join(entry.name.split())}\t{key}\n")
    return np.array(records, VARIANT), np.frombuffer("".join(lines).encode(), np.uint8)


def _identity(entry: SetVariant) -> tuple[str, bool]:
    """The text that names the variant in every cohort, and whether its minor allele is the second that it spells.

    That is its place and alleles. A variant without a chromosome, as in a matrix, has only its ID.
    """
    variant = entry.variant
    by_id, by_place, *_ = plain_names_of(variant)
    if variant.chromosome == "0":
        return by_id, entry.minor.is_effect_allele
    minor_allele = variant.effect_allele if entry.minor.is_effect_allele else variant.other_allele
    return by_place, by_place.endswith(f":{minor_allele.upper()}")


def _pairs(products: sparse.csr_array, slopes: np.ndarray, scales: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The entries of R above its diagonal that are kept. Before the `scales`, R = products - slopes slopes'."""
    deviations = np.sqrt(variances)
    parts = [np.empty(0, PAIR)]
    for start in range(0, scales.size, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        entries = (products[rows].toarray() - slopes[rows] @ slopes.T) * np.outer(scales[rows], scales)
        is_large = np.abs(entries) >= _LEAST_CORRELATION * np.outer(deviations[rows], deviations)
        first, second = np.nonzero(np.triu(is_large, start + 1))
        parts.append(np.rec.fromarrays([start + first, second, entries[first, second]], dtype=PAIR))
    return np.concatenate(parts)


def _other_alleles(genotypes: sparse.csc_array, variant: np.ndarray, n: int) -> np.ndarray:
    """For each stored entry, whose `variant` is given: its sample's rare alleles of the other variants."""
    frequencies = genotypes.sum(axis=0) / (2 * n)
    rarity = (1 - frequencies) ** _RARITY_POWER
    by_sample = genotypes @ rarity
    others = by_sample[genotypes.indices] - genotypes.data * rarity[variant]
    return others.round(6).clip(0)  # Rounding error must not pass for a load.


def _terms(
    scorer: Scorer, projector: Projector, genotypes: sparse.csc_array, scales: np.ndarray, codes: Codes
) -> np.ndarray:
    """For each group of a variant's terms: their mean length and load, and their share of its variance."""
    shapes, shape_of, deviations = scorer.term_laws.of_entries(genotypes)
    variant = np.repeat(np.arange(scales.size), np.diff(genotypes.indptr))
    lengths = genotypes.data * deviations * scales[variant]
    variances = genotypes.data**2 * projector.diagonal[genotypes.indices]
    shares = variances / np.bincount(variant, variances)[variant]

    other_alleles = _other_alleles(genotypes, variant, projector.n)
    loads = other_alleles / genotypes.data
    mean_loads = np.bincount(variant, shares * loads)[variant]
    loads = np.divide(loads, mean_loads, out=np.ones(loads.size), where=mean_loads > 0)

    is_random = lengths * shares > 0
    variant, shape_of, lengths, shares, loads, other_alleles = (
        values[is_random] for values in (variant, shape_of, lengths, shares, loads, other_alleles)
    )
    length_bins = np.rint(np.log(lengths) / _LENGTH_BIN)
    load_bins = np.rint(np.log1p(other_alleles) / _LENGTH_BIN)
    # A complex number holds the keys, so that one sort finds the groups.
    keys = variant * len(shapes) + shape_of + 1j * (length_bins * (load_bins.max(initial=0) + 1) + load_bins)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    group_shares = np.bincount(group, shares)
    group_lengths = np.bincount(group, shares * lengths) / group_shares
    group_loads = np.bincount(group, shares * loads) / group_shares

    used, place = np.unique(shape_of[first], return_inverse=True)
    shape_codes = np.array([codes.of("shapes", shapes[k].histogram) for k in used], int)
    fields = [variant[first], shape_codes[place], group_lengths, group_shares, group_loads]
    return np.asarray(np.rec.fromarrays(fields, dtype=TERM))
