"""The meta-analysis of one block's variants. Arrays are variants x studies, with NaN where a study lacks a variant."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyspacrt.gwas.scoring.batch import Estimates, VariantTable
from pyspacrt.kernels.variants.meta import BLUR, joint_effects, score_sizes
from pyspacrt.meta import heterogeneity
from pyspacrt.meta.alleles import ALIGNMENTS, Aligned, aligned
from pyspacrt.meta.laws import SOUND_EVENTS, Laws, genotype_spreads, laws_of_calls
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.meta.survey import Findings
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.result import Result
from pyspacrt.tails.sides import normal_log_pvalues, normal_scores

_ROUNDING = 0.03, 0.05
"""By this share of z, and this much more, an estimate over its error may miss its p-value through rounding alone."""
_SOUND_SHARE = 0.8
"""Of a variant's information. When sound studies hold this much, their own effects are averaged and compared."""
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class VariantRules:
    tail: ScanOptions
    findings: Findings
    trait: str | None
    """It stands for every row's, unless it is None."""
    random_effects: bool
    safeguards: MetaSafeguards


def combine_variants(rules: VariantRules, rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows if rules.trait is None else rows.assign(trait=rules.trait)
    found = aligned(rows, rules.findings.strands)
    first = rows[["effect_allele", "other_allele", "id", "trait"]][found.first == np.arange(len(rows))]
    table = VariantTable(len(first))
    with np.errstate(invalid="ignore", divide="ignore"):
        column = _by_study(rows, found, rules.findings)
        if not rules.safeguards.counts_haploids_once:
            column["alleles"] = 2 * column["n"]
        z = _study_scores(column, rules)
        laws = laws_of_calls(column)
        z[~(laws.variances + laws.normal > 0)] = np.nan  # A row that cannot be weighted does not count.
        scores = _scores(laws, z, column, rules.tail)
        if rules.safeguards.uses_reported_errors:
            spreads = genotype_spreads(laws, column)
            laws, scores = replace(laws, weights=laws.weights * spreads[..., None]), scores * spreads
        _test(laws, scores.sum(axis=1), rules, first["id"].to_numpy(), table)
        comparison = (rules.safeguards.compare_effects or compare_effects)(laws, z, column, table)
        compared = heterogeneity.heterogeneity(comparison.q, np.count_nonzero(~np.isnan(z), axis=1))
        compared |= _random_effects(comparison, table) if rules.random_effects else {}
        frequency = _mean_frequency(column)
    # A study that names its variants by ID alone takes their places from the others.
    best_placed = _best_rows(found.variant, rows["place"].to_numpy())
    placed = rows[["chromosome", "base_pair_location", "place"]].iloc[best_placed]
    alignment = found.alignment[_best_rows(found.variant, found.alignment)]
    tested = table.outcomes.columns()
    n = _known_total(column["n"])
    frame = pd.DataFrame(
        {
            **{name: placed[name].to_numpy() for name in ("chromosome", "base_pair_location")},
            **{name: first[name].to_numpy() for name in ("effect_allele", "other_allele")},
            "beta": table.beta,
            "standard_error": table.standard_error,
            "effect_allele_frequency": frequency,
            **{name: tested[name] for name in ("p_value", "neg_log_10_p_value")},
            **{name: first[name].to_numpy() for name in ("id", "trait")},
            "n": n,
            "n_cases": _known_total(column["n_cases"]),
            "minor_allele_count": np.minimum(frequency, 1 - frequency) * _known_total(column["alleles"]),
            **{name: tested[name] for name in ("statistic", "z", "tail", "status")},
            "n_studies": np.count_nonzero(~np.isnan(z), axis=1),
            "direction": heterogeneity.directions(z),
            **compared,
            "alignment": np.array(ALIGNMENTS, dtype=object)[alignment],
        }
    )
    in_order = np.argsort(placed["place"].to_numpy(), kind="stable")
    return frame.iloc[in_order].reset_index(drop=True)


def _mean_frequency(column: Columns) -> np.ndarray:
    """Weighted by the sizes of the studies that give one."""
    frequencies = column["effect_allele_frequency"]
    sizes = np.where(np.isnan(frequencies), 0, np.nan_to_num(column["alleles"], nan=2))
    return np.nansum(sizes * frequencies, axis=1) / sizes.sum(axis=1)


def _best_rows(variant: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each variant, its first row with the largest value."""
    largest = np.zeros(variant.max() + 1, values.dtype)
    np.maximum.at(largest, variant, values)
    rows = np.flatnonzero(values == largest[variant])
    best = np.full(largest.size, variant.size)
    np.minimum.at(best, variant[rows], rows)
    return best


def _known_total(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values).all(axis=1), np.nan, np.nansum(values, axis=1))


def _by_study(rows: pd.DataFrame, found: Aligned, findings: Findings) -> Columns:
    """For each variant's one effect allele."""
    study = rows["study"].to_numpy()
    signs = np.where(found.is_swapped, -1, 1)
    values = {name: rows[name].to_numpy() for name in ("n", "alleles", "n_cases", "info", "log_p")}
    values |= {name: signs * rows[name].to_numpy() for name in ("statistic", "z")}
    values["beta"] = signs * findings.scales[study] * rows["beta"].to_numpy()
    values["standard_error"] = findings.scales[study] * rows["standard_error"].to_numpy()
    frequency = rows["effect_allele_frequency"].to_numpy()
    values["effect_allele_frequency"] = np.where(found.is_swapped, 1 - frequency, frequency)
    wide = np.full((len(values), found.variant.max() + 1, findings.scales.size), np.nan)
    wide[:, found.variant, study] = list(values.values())
    return dict(zip(values, wide, strict=True))


def _study_scores(column: Columns, rules: VariantRules) -> np.ndarray:
    """Each study's z: its estimate over its error, unless its p-value says otherwise. It also mends `column`."""
    signs = np.sign(np.where(np.isnan(column["z"]), column["beta"], column["z"]))
    z = signs * normal_scores(column["log_p"])
    errors = column["standard_error"]
    errors = column["standard_error"] = np.where(errors > 0, errors, np.abs(column["beta"] / z))
    if not rules.safeguards.uses_reported_errors:
        return z
    wald = column["beta"] / errors
    lacks_z = np.isnan(column["z"])
    # Some tools print no p-value under a floor. The estimate then shows the true one.
    is_at_floor = column["log_p"] <= rules.findings.log_floors
    is_floored = is_at_floor & lacks_z & (np.abs(wald) > np.abs(z))
    column["log_p"][is_floored] = math.log(2) + special.log_ndtr(-np.abs(wald[is_floored]))
    # For a quantitative trait the two are the same test, and the estimate has more digits.
    agrees = np.abs(wald - z) <= _ROUNDING[0] * np.abs(z) + _ROUNDING[1]
    is_same_test = agrees & lacks_z & np.isnan(column["n_cases"])
    return np.where(is_floored | is_same_test, wald, z)


def _scores(laws: Laws, z: np.ndarray, column: Columns, options: ScanOptions) -> np.ndarray:
    """Each study's score: the one at which its law gives its p-value. `z` is the normal score with that p-value."""
    counted = laws.variances
    scores = np.nan_to_num(z) * np.sqrt(counted + laws.normal)
    # A rare variant's refined p-value may be large. Only a study that gives its own z shows that.
    differs_from_its_z = np.abs(np.abs(column["z"]) - np.abs(z)) > 0.01
    was_refined = (np.abs(z) >= ladder.NORMAL_BELOW) | differs_from_its_z
    cells = was_refined & (z != 0) & (counted > 0) & (options.tail != "normal")
    if cells.any():
        law = laws.people[cells], laws.weights[cells], laws.chance[cells]
        sizes = score_sizes(column["log_p"][cells], np.abs(scores[cells]), *law)
        scores[cells] = np.sign(z[cells]) * sizes
    return scores


def _test(laws: Laws, scores: np.ndarray, rules: VariantRules, ids: np.ndarray, table: VariantTable) -> None:
    options = rules.tail
    normal_below = None if rules.safeguards.refines_every_strict_tail else ladder.NORMAL_BELOW
    out = table.outcomes
    rows = np.arange(scores.size)
    counted = laws.variances.sum(axis=1)
    variance = table.variance = counted + laws.normal.sum(axis=1)
    z = scores / np.sqrt(variance)
    out.statistic[:], out.z[:] = scores, z
    out.log_pvalue[:] = normal_log_pvalues(z, "two-sided")
    out.mark_tail(rows, "normal")
    # A sum of normal terms alone needs no more.
    tested = np.flatnonzero(counted > 0)
    counted_laws = laws.take(tested)

    def plain(k: int) -> Result:
        total = WeightedSum(*counted_laws.terms(np.array([k])))
        return evaluate(total, scores[tested[k]], options.for_test(ids[tested[k]]))

    skew = counted_laws.third_moments() / variance[tested] ** 1.5
    blurred_z = scores[tested] / np.sqrt(variance[tested] + BLUR**2)
    scan = ladder.Scan(z[tested], skew, plain, [counted_laws.blocks], sum_z=blurred_z)
    out.put_climbed(tested, ladder.climb(scan, options, normal_below))
    out.skip(rows[~(variance > 0)], "degenerate")


def fit_effects(laws: Laws, rows: np.ndarray, table: VariantTable) -> None:
    """The effect at which the laws expect the combined score."""
    scores, variance = table.outcomes.statistic[rows], table.variance[rows]
    beta = scores / variance
    if (is_counted := laws.people[rows].any(axis=(1, 2))).any():
        law = laws.take(rows[is_counted])
        beta[is_counted] = joint_effects(
            scores[is_counted], law.people, law.weights, law.chance, law.normal.sum(axis=1)
        )
    table.put_effects_by_p_value(rows, Estimates(beta, variance**-0.5), "two-sided")


class Comparison(NamedTuple):
    effects: np.ndarray
    errors: np.ndarray
    """Both are variants x studies."""
    q: np.ndarray
    """Each variant's heterogeneity statistic, with one degree of freedom fewer than it has studies."""


def compare_effects(laws: Laws, z: np.ndarray, column: Columns, table: VariantTable) -> Comparison:
    """Fill in the table's effects, and compare the studies'.

    Where the estimates are sound, the effect is their inverse-variance mean, and Q is Cochran's. Elsewhere the effect
    is fitted to the combined score, and Q is the excess of the studies' squared z-scores over the combined one's.
    """
    errors = np.where(np.isnan(z), np.nan, column["standard_error"])
    is_alone = np.count_nonzero(~np.isnan(z), axis=1) == 1
    events = laws.variances
    # A rare variant's estimate may be wild, where its p-value is not. A study without counts has only its estimate.
    keeps_estimate = (events >= SOUND_EVENTS[1]) | is_alone[:, None] | (events == 0)
    effects = np.where(keeps_estimate, column["beta"], z * errors)
    mean, error = heterogeneity.weighted_mean(effects, errors)
    is_averaged = is_sound(laws, table, error, is_alone)
    fit_effects(laws, np.flatnonzero((table.variance > 0) & ~is_averaged), table)
    table.beta[is_averaged], table.standard_error[is_averaged] = mean[is_averaged], error[is_averaged]
    of_scores = heterogeneity.excess_chi_square(z, normal_scores(table.outcomes.log_pvalue))
    return Comparison(effects, errors, np.where(is_averaged, heterogeneity.cochran_q(effects, errors), of_scores))


def is_sound(laws: Laws, table: VariantTable, error: np.ndarray, is_alone: np.ndarray) -> np.ndarray:
    """For each variant: whether its mean effect has an `error`, and studies with enough events hold most of it."""
    events = laws.variances
    unsound_share = (events * (events < SOUND_EVENTS[0])).sum(axis=1) / table.variance
    return (error > 0) & np.isfinite(error) & (is_alone | (1 - unsound_share >= _SOUND_SHARE))


def _random_effects(comparison: Comparison, table: VariantTable) -> Columns:
    """Where the studies agree, these are the fixed-effect results, which keep their calibrated tail."""
    effects, errors, q = comparison
    between = heterogeneity.between_study_variance(q, errors)
    beta, error = heterogeneity.weighted_mean(effects, np.sqrt(errors**2 + between[:, None]))
    differ = between > 0
    log_pvalue = np.where(differ, normal_log_pvalues(beta / error, "two-sided"), table.outcomes.log_pvalue)
    return {
        "tau_squared": between,
        "random_beta": np.where(differ, beta, table.beta),
        "random_standard_error": np.where(differ, error, table.standard_error),
        "random_p_value": np.exp(log_pvalue),
        "random_neg_log_10_p_value": 0.0 - log_pvalue / math.log(10),
    }
