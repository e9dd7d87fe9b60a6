"""The fixed-effect meta-analysis of one block's variants, by summing the studies' scores (after Dey et al. 2019).

1. `alleles` brings each study's row to the variant's effect allele.
2. `laws` rebuilds the null distribution of each study's score. It is a sum of binomials if the study is *counted*,
   which needs its number of cases and its allele frequency, and is otherwise normal.
3. A study's score S_k is the value at which that distribution gives the study's p-value.
4. S = sum S_k is tested against the convolution of those distributions. `tails.ladder` gives it a normal, saddlepoint
   or exact tail, whichever is the cheapest that is accurate.
5. The effect is the inverse-variance mean where the studies' errors are reliable, and otherwise is fitted to S.

An *error* is the standard error of an effect, and a p-value's *normal score* is Phi^-1(1 - p / 2). With no counted
study, S_k = z_k / error_k, and this is the usual inverse-variance test.

Arrays are variants x studies, with NaN where a study lacks a variant. `column` holds the studies' own numbers, which
`meta.laws` lists. Its "z" is the z-score that a study reports, if any. A plain `z` is that of `_study_z_scores`, which
usually comes from the p-value. See docs/meta_methods.md.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.gwas.scoring.batch import Estimates, VariantTable
from pyspacrt.kernels.variants.meta import BLUR, joint_effects, score_sizes
from pyspacrt.meta import heterogeneity
from pyspacrt.meta.agreement import wald_log_pvalues
from pyspacrt.meta.alleles import ALIGNMENTS, Aligned, aligned
from pyspacrt.meta.laws import RELIABLE_EVENTS, Laws, genotype_spreads, laws_of_calls
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.meta.survey import Findings
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.result import Result
from pyspacrt.tails.sides import normal_log_pvalues, normal_scores

_RELATIVE_ROUNDING = 0.03
"""By this share of z, an estimate over its error may miss its p-value's normal score through rounding alone."""
_ABSOLUTE_ROUNDING = 0.05
"""Rounding may add this much to that gap, whatever the size of z."""
_REFINED_GAP = 0.01
"""If a study's z-score is further than this from its p-value's normal score, that p-value was not a normal one."""
_SOUND_SHARE = 0.8
"""The effects are averaged where studies with usable errors hold this share of Var S; see `has_reliable_mean`."""
Columns = dict[str, np.ndarray]
"""Arrays by the name of their role or column."""


@dataclass(frozen=True)
class VariantRules:
    """What is the same for all the blocks of a run."""

    tail: ScanOptions
    findings: Findings
    """Each study's strand, scale of effects and floor of p-values, from `survey`."""
    trait: str | None
    """It stands for every row's trait, unless it is None."""
    random_effects: bool
    """Whether DerSimonian and Laird's model is reported too."""
    safeguards: MetaSafeguards


def combine_variants(rules: VariantRules, rows: pd.DataFrame) -> pd.DataFrame:
    """The results of one block, with a row for each variant and trait, in the order of the genome.

    `rows` has a row for each variant and trait in each study that has it, with the columns of `Summary.tested` and
    three more: `study`, the study's number; `place`, the chromosome and position as one integer; and `key`, the place
    or the hashed ID by which rows are matched. A variant takes its alleles and ID from its first row, and reports the
    worst alignment among its rows.
    """
    if rules.trait is not None:
        rows = rows.assign(trait=rules.trait)
    matched = aligned(rows, rules.findings.strands)
    is_first = matched.first == np.arange(len(rows))
    first = rows[["effect_allele", "other_allele", "id", "trait"]][is_first]
    ids = first["id"].to_numpy()
    table = VariantTable(len(first))

    with np.errstate(invalid="ignore", divide="ignore"):
        column = _by_study(rows, matched, rules.findings)
        z, compared = _combine(column, rules, ids, table)
        frequency = _mean_frequency(column)

    # A study that names its variants by ID alone takes their places from the others.
    best_placed = _rows_with_largest(rows["place"].to_numpy(), matched.variant)
    placed = rows[["chromosome", "base_pair_location", "place"]].iloc[best_placed]
    worst_aligned = _rows_with_largest(matched.alignment, matched.variant)
    alignment = matched.alignment[worst_aligned]
    tested = table.outcomes.columns()
    minor_frequency = np.minimum(frequency, 1 - frequency)
    frame = pd.DataFrame(
        {
            "chromosome": placed["chromosome"].to_numpy(),
            "base_pair_location": placed["base_pair_location"].to_numpy(),
            "effect_allele": first["effect_allele"].to_numpy(),
            "other_allele": first["other_allele"].to_numpy(),
            "beta": table.beta,
            "standard_error": table.standard_error,
            "effect_allele_frequency": frequency,
            "p_value": tested["p_value"],
            "neg_log_10_p_value": tested["neg_log_10_p_value"],
            "id": ids,
            "trait": first["trait"].to_numpy(),
            "n": _known_total(column["n"]),
            "n_cases": _known_total(column["n_cases"]),
            "minor_allele_count": minor_frequency * _known_total(column["alleles"]),
            "statistic": tested["statistic"],
            "z": tested["z"],
            "tail": tested["tail"],
            "status": tested["status"],
            "n_studies": _n_studies(z),
            "direction": heterogeneity.directions(z),
            **compared,
            "alignment": np.array(ALIGNMENTS, dtype=object)[alignment],
        }
    )
    in_order = np.argsort(placed["place"].to_numpy(), kind="stable")
    return frame.iloc[in_order].reset_index(drop=True)


def _combine(column: Columns, rules: VariantRules, ids: np.ndarray, table: VariantTable) -> tuple[np.ndarray, Columns]:
    """Steps 2 to 5, which fill in the tests and the effects of the `table`.

    Returns the studies' z-scores, and the result columns that compare the studies.
    """
    safeguards = rules.safeguards
    if not safeguards.counts_haploids_once:
        column["alleles"] = 2 * column["n"]
    z = _study_z_scores(column, rules)
    laws = laws_of_calls(column)
    # A row with neither counts nor an error has no null distribution, and is left out.
    has_variance = laws.variances + laws.normal > 0
    z[~has_variance] = np.nan

    scores = _study_scores(laws, z, column, rules.tail)
    if safeguards.uses_reported_errors:
        # Scaling a score and its null distribution alike changes the study's weight, and not its p-value.
        spreads = genotype_spreads(laws, column)
        laws = replace(laws, weights=laws.weights * spreads[..., None])
        scores = scores * spreads
    _test(laws, scores.sum(axis=1), rules, ids, table)

    compare = safeguards.compare_effects or compare_effects
    comparison = compare(laws, z, column, table)
    compared = heterogeneity.heterogeneity(comparison.q, _n_studies(z))
    if rules.random_effects:
        compared |= _random_effects(comparison, table)
    return z, compared


def _n_studies(z: np.ndarray) -> np.ndarray:
    """For each variant, the number of studies that enter its test."""
    return np.count_nonzero(~np.isnan(z), axis=1)


def _mean_frequency(column: Columns) -> np.ndarray:
    """Each variant's effect allele frequency, over the studies that give one.

    They are weighted by their numbers of alleles. A study of unknown size counts as one diploid sample.
    """
    frequencies = column["effect_allele_frequency"]
    alleles = np.nan_to_num(column["alleles"], nan=2)
    weights = np.where(np.isnan(frequencies), 0, alleles)
    return np.nansum(weights * frequencies, axis=1) / weights.sum(axis=1)


def _rows_with_largest(values: np.ndarray, variant: np.ndarray) -> np.ndarray:
    """For each variant, its first row with the largest value. Both arguments are by row, and no value is negative."""
    n_variants = variant.max() + 1
    largest = np.zeros(n_variants, values.dtype)
    np.maximum.at(largest, variant, values)
    candidates = np.flatnonzero(values == largest[variant])
    first = np.full(n_variants, variant.size)
    np.minimum.at(first, variant[candidates], candidates)
    return first


def _known_total(values: np.ndarray) -> np.ndarray:
    """Each variant's sum over the studies that have a value. It is NaN if none has."""
    is_unknown = np.isnan(values).all(axis=1)
    return np.where(is_unknown, np.nan, np.nansum(values, axis=1))


def _by_study(rows: pd.DataFrame, matched: Aligned, findings: Findings) -> Columns:
    """The rows' numbers as variants x studies, for each variant's one effect allele and on one scale.

    A row whose alleles are swapped has its score, z and beta negated, and its frequency f replaced by 1 - f. Its beta
    and standard error are multiplied by its study's scale, which is 1 unless `survey` found a linear model's effects.
    """
    study = rows["study"].to_numpy()
    signs = np.where(matched.is_swapped, -1, 1)
    scales = findings.scales[study]
    frequency = rows["effect_allele_frequency"].to_numpy()

    by_row = {name: rows[name].to_numpy() for name in ("n", "alleles", "n_cases", "info", "log_p")}
    by_row["statistic"] = signs * rows["statistic"].to_numpy()
    by_row["z"] = signs * rows["z"].to_numpy()
    by_row["beta"] = signs * scales * rows["beta"].to_numpy()
    by_row["standard_error"] = scales * rows["standard_error"].to_numpy()
    by_row["effect_allele_frequency"] = np.where(matched.is_swapped, 1 - frequency, frequency)

    n_variants = matched.variant.max() + 1
    n_studies = findings.scales.size
    wide = np.full((len(by_row), n_variants, n_studies), np.nan)
    wide[:, matched.variant, study] = list(by_row.values())
    return dict(zip(by_row, wide, strict=True))


def _study_z_scores(column: Columns, rules: VariantRules) -> np.ndarray:
    """Each study's z: the signed normal score of its p-value, or Wald's beta / error where that is the better.

    Wald's is taken only from a study that reports no z-score: if its p-value is floored, or if it gives no number of
    cases and the two agree up to rounding.

    This also changes `column`. A missing standard error becomes |beta / z|, and a floored p-value becomes Wald's.
    """
    beta = column["beta"]
    lacks_z = np.isnan(column["z"])
    signs = np.sign(np.where(lacks_z, beta, column["z"]))
    z = signs * normal_scores(column["log_p"])
    written_errors = column["standard_error"]
    column["standard_error"] = np.where(written_errors > 0, written_errors, np.abs(beta / z))
    if not rules.safeguards.uses_reported_errors:
        return z

    # Some tools print no p-value under a floor. The estimate then shows the true one.
    wald = beta / column["standard_error"]
    is_at_floor = column["log_p"] <= rules.findings.log_floors
    is_floored = is_at_floor & lacks_z & (np.abs(wald) > np.abs(z))
    column["log_p"][is_floored] = wald_log_pvalues(wald[is_floored])

    # For a quantitative trait the two are the same test, and the estimate has more digits.
    agrees = np.abs(wald - z) <= _RELATIVE_ROUNDING * np.abs(z) + _ABSOLUTE_ROUNDING
    is_same_test = agrees & lacks_z & np.isnan(column["n_cases"])
    return np.where(is_floored | is_same_test, wald, z)


def _study_scores(laws: Laws, z: np.ndarray, column: Columns, options: ScanOptions) -> np.ndarray:
    """Each study's score S_k, or 0 if it lacks the variant. `z` is the signed normal score of its p-value.

    A p-value from the normal approximation gives S_k = z sqrt(Var S_k). One that a counted study *refined*, by a
    saddlepoint approximation or the like, is inverted through the study's binomial null distribution.
    """
    binomial_variances = laws.variances
    scores = np.nan_to_num(z) * np.sqrt(binomial_variances + laws.normal)
    if options.tail == "normal":
        return scores

    # Tools refine the p-values of large z-scores, so all of those are taken as refined. A rare variant's p-value may be
    # refined and yet have a small normal score. That shows only if the study reports a z-score, which then differs.
    differs_from_its_z = np.abs(np.abs(column["z"]) - np.abs(z)) > _REFINED_GAP
    was_refined = (np.abs(z) >= ladder.NORMAL_BELOW) | differs_from_its_z
    is_inverted = was_refined & (z != 0) & (binomial_variances > 0)
    if is_inverted.any():
        sizes = score_sizes(
            column["log_p"][is_inverted],
            np.abs(scores[is_inverted]),
            laws.class_sizes[is_inverted],
            laws.weights[is_inverted],
            laws.chance[is_inverted],
        )
        scores[is_inverted] = np.sign(z[is_inverted]) * sizes
    return scores


def _test(laws: Laws, scores: np.ndarray, rules: VariantRules, ids: np.ndarray, table: VariantTable) -> None:
    """Test each variant's summed score S, in `scores`, and fill in the table's variances and outcomes.

    Every variant gets the normal p-value of z = S / sd first. Those that have a counted study are then handed to the
    ladder, which may refine it by a saddlepoint or exact tail. A variant without variance is "degenerate". `ids` has
    the variants' names, which seed any Monte Carlo tail.
    """
    options = rules.tail
    out = table.outcomes
    variants = np.arange(scores.size)
    binomial_variance = laws.variances.sum(axis=1)
    variance = binomial_variance + laws.normal.sum(axis=1)
    z = scores / np.sqrt(variance)
    table.variance = variance
    out.statistic[:] = scores
    out.z[:] = z
    out.log_pvalue[:] = normal_log_pvalues(z, "two-sided")
    out.mark_tail(variants, "normal")

    # A sum of normal terms alone needs no more.
    counted = np.flatnonzero(binomial_variance > 0)
    counted_laws = laws.take(counted)

    def plain(k: int) -> Result:
        """The test of variant counted[k] by itself, which the ladder uses where the blocks' tails will not do."""
        law, weights = counted_laws.terms(np.array([k]))
        variant = counted[k]
        return evaluate(WeightedSum(law, weights), scores[variant], options.for_test(ids[variant]))

    lyapunov_ratios = counted_laws.third_moments() / variance[counted] ** 1.5
    # The sums that the ladder is given also hold a Normal(0, BLUR^2) term, which smooths the discrete score.
    blurred_z = scores[counted] / np.sqrt(variance[counted] + BLUR**2)
    scan = ladder.Scan(z[counted], lyapunov_ratios, plain, [counted_laws.blocks], sum_z=blurred_z)
    normal_below = None if rules.safeguards.refines_every_strict_tail else ladder.NORMAL_BELOW
    out.put_climbed(counted, ladder.climb(scan, options, normal_below))
    out.skip(variants[~(variance > 0)], "degenerate")


def fit_effects(laws: Laws, rows: np.ndarray, table: VariantTable) -> None:
    """Fill in these `rows` of the table with the effect at which the expected summed score is the observed one.

    That is S / Var S if no study is counted. Otherwise it is the log odds ratio b with K'(b) = S, where K is the
    cumulant generating function of S (`joint_effects`). Its standard error is the one with which a Wald test gives the
    variant's p-value.
    """
    scores = table.outcomes.statistic[rows]
    variance = table.variance[rows]
    beta = scores / variance
    is_counted = laws.class_sizes[rows].any(axis=(1, 2))
    if is_counted.any():
        law = laws.take(rows[is_counted])
        normal_variance = law.normal.sum(axis=1)
        beta[is_counted] = joint_effects(scores[is_counted], law.class_sizes, law.weights, law.chance, normal_variance)
    table.put_effects_by_p_value(rows, Estimates(beta, variance**-0.5), "two-sided")


class Comparison(NamedTuple):
    """The studies' effects as they were compared."""

    effects: np.ndarray
    errors: np.ndarray
    """Both are variants x studies."""
    q: np.ndarray
    """Each variant's heterogeneity statistic, with one degree of freedom fewer than it has studies."""


def compare_effects(laws: Laws, z: np.ndarray, column: Columns, table: VariantTable) -> Comparison:
    """Fill in the table's effects, and compare the studies'. `z` has the studies' z-scores.

    Where the estimates are reliable, the effect is their inverse-variance mean, and Q is Cochran's. Elsewhere the
    effect is fitted to the combined score, and Q is sum z^2 less the squared normal score of the combined p-value.
    """
    errors = np.where(np.isnan(z), np.nan, column["standard_error"])
    is_alone = _n_studies(z) == 1
    events = laws.variances  # They stand for the cases expected among the carriers, and are 0 if not counted.
    _, many_events = RELIABLE_EVENTS
    # A rare variant's estimate may be wild, where its p-value is not. So z times its error stands in for it.
    # A study without counts has only its estimate.
    keeps_estimate = (events >= many_events) | is_alone[:, None] | (events == 0)
    effects = np.where(keeps_estimate, column["beta"], z * errors)
    mean, error = heterogeneity.weighted_mean(effects, errors)

    is_averaged = has_reliable_mean(laws, table, error, is_alone)
    fit_effects(laws, np.flatnonzero((table.variance > 0) & ~is_averaged), table)
    table.beta[is_averaged] = mean[is_averaged]
    table.standard_error[is_averaged] = error[is_averaged]

    q_of_effects = heterogeneity.cochran_q(effects, errors)
    q_of_scores = heterogeneity.excess_chi_square(z, normal_scores(table.outcomes.log_pvalue))
    return Comparison(effects, errors, q=np.where(is_averaged, q_of_effects, q_of_scores))


def has_reliable_mean(laws: Laws, table: VariantTable, error: np.ndarray, is_alone: np.ndarray) -> np.ndarray:
    """For each variant: whether the inverse-variance mean, whose standard error is `error`, can be relied on.

    It can if that error exists, and sound studies hold at least _SOUND_SHARE of Var S. A study is sound unless it is
    counted and its score's variance is under the lower of RELIABLE_EVENTS. A variant that `is_alone`, in one study,
    needs only the error.
    """
    events = laws.variances
    few_events, _ = RELIABLE_EVENTS
    unsound_variance = (events * (events < few_events)).sum(axis=1)
    sound_share = 1 - unsound_variance / table.variance
    has_error = (error > 0) & np.isfinite(error)
    return has_error & (is_alone | (sound_share >= _SOUND_SHARE))


def _random_effects(comparison: Comparison, table: VariantTable) -> Columns:
    """The result columns of DerSimonian and Laird's (1986) model: the mean with the weights 1 / (error^2 + tau^2).

    tau^2 is the variance of the effect between studies. Where it is 0, these are the fixed-effect results, with any
    saddlepoint or exact p-value. Elsewhere the p-value is Wald's.
    """
    tau_squared = heterogeneity.between_study_variance(comparison.q, comparison.errors)
    total_errors = np.sqrt(comparison.errors**2 + tau_squared[:, None])
    beta, error = heterogeneity.weighted_mean(comparison.effects, total_errors)
    differ = tau_squared > 0
    log_pvalue = np.where(differ, normal_log_pvalues(beta / error, "two-sided"), table.outcomes.log_pvalue)
    return {
        "tau_squared": tau_squared,
        "random_beta": np.where(differ, beta, table.beta),
        "random_standard_error": np.where(differ, error, table.standard_error),
        "random_p_value": np.exp(log_pvalue),
        "random_neg_log_10_p_value": 0.0 - log_pvalue / math.log(10),
    }
