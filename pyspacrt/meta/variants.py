"""The meta-analysis of one part's variants. Arrays are variants x studies, with NaN where a study lacks a variant."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyspacrt.gwas.batch import Estimates, VariantTable
from pyspacrt.kernels.meta import BLUR, joint_effects, score_size
from pyspacrt.meta.alleles import ALIGNMENTS, aligned
from pyspacrt.meta.heterogeneity import directions, heterogeneity, signed_z
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.tails import ladder
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.laws import Binomial
from pyspacrt.tails.result import Result
from pyspacrt.tails.sides import normal_log_pvalues
from pyspacrt.tails.sum_block import SumBlock, in_blocks
from pyspacrt.tails.sums import WeightedSum

_SOUND_EVENTS = 5.0
"""With this many cases expected among its carriers, a study's own standard error is sound."""
_COINS = np.linspace(0.7, 1.3, 8)
"""The weights of binomial terms of 400 fair trials each, which stand for a normal term beside the counts."""


class _Laws(NamedTuple):
    """As `kernels.meta` has them. A study without counts of cases has no people, and its variance is `normal`."""

    people: np.ndarray
    weights: np.ndarray
    chance: np.ndarray
    normal: np.ndarray

    def power_sums(self, power: int) -> np.ndarray:
        return (self.people * np.abs(self.weights) ** power).sum(axis=2) * self.chance * (1 - self.chance)

    def terms(self, variants: np.ndarray) -> tuple[Binomial, np.ndarray]:
        """The law and the weights of these variants' sums, end to end."""
        spread = np.sqrt((BLUR**2 + self.normal[variants].sum(axis=1)) / (100 * _COINS @ _COINS))
        coins = np.ones((variants.size, _COINS.size))
        trials = np.hstack([self.people[variants].reshape(variants.size, -1), 400 * coins])
        chances = np.hstack([np.repeat(self.chance[variants], 3, axis=1), coins / 2])
        weights = np.hstack([self.weights[variants].reshape(variants.size, -1), np.outer(spread, _COINS)])
        return Binomial(trials.ravel(), chances.ravel()), weights.ravel()

    def blocks(self, variants: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        size = self.people[0].size + _COINS.size
        for run in in_blocks(variants, size):
            yield run, SumBlock(*self.terms(run), size * np.arange(run.size + 1))


def _laws(column: dict[str, np.ndarray]) -> _Laws:
    n = column["n"]
    frequency = column["effect_allele_frequency"]
    share = column["n_cases"] / column["n"]
    minor = np.minimum(frequency, 1 - frequency)
    is_counted = (share > 0) & (share < 1) & (minor > 0) & (n > 2)
    both = np.rint(n * minor**2)
    one = np.maximum(np.rint(2 * n * minor - 2 * both), 1)
    people = np.where(is_counted[..., None], np.stack([np.maximum(np.rint(n) - one - both, 0), one, both], axis=2), 0)
    weights = (np.arange(3) - ((one + 2 * both) / n)[..., None]) * np.where(frequency > 0.5, -1, 1)[..., None]
    weights = np.where(is_counted[..., None], weights, 0)
    # Our own results have the score's variance, which shows the carriers' own chance of being cases.
    shown = (column["statistic"] / column["z"]) ** 2 / (people * weights**2).sum(axis=2)
    variance = np.minimum(np.where(shown > 0, shown, share * (1 - share)), 0.25)
    rarer = 2 * variance / (1 + np.sqrt(1 - 4 * variance))
    chance = np.where(is_counted, np.where(share > 0.5, 1 - rarer, rarer), 0.5)
    is_normal = ~is_counted & (column["standard_error"] > 0)
    return _Laws(people, weights, chance, np.where(is_normal, column["standard_error"] ** -2.0, 0))


def _scores(laws: _Laws, z: np.ndarray, column: dict[str, np.ndarray], options: ScanOptions) -> np.ndarray:
    """Each study's score: the one at which its law gives its p-value. `z` is the normal score with that p-value."""
    counted = laws.power_sums(2)
    log_p = column["log_p"]
    scores = np.nan_to_num(z) * np.sqrt(counted + laws.normal)
    # A rare variant's refined p-value may be large. Only a study that gives its own z shows that.
    was_refined = (np.abs(z) >= ladder.NORMAL_BELOW) | (np.abs(np.abs(column["z"]) - np.abs(z)) > 0.01)
    for j, k in np.argwhere(was_refined & (z != 0) & (counted > 0) & (options.tail != "normal")).tolist():
        size = score_size(log_p[j, k], abs(scores[j, k]), laws.people[j, k], laws.weights[j, k], laws.chance[j, k])
        scores[j, k] = math.copysign(size, z[j, k])
    return scores


def _test(laws: _Laws, scores: np.ndarray, options: ScanOptions, ids: np.ndarray, table: VariantTable) -> None:
    out = table.outcomes
    rows = np.arange(scores.size)
    counted = laws.power_sums(2).sum(axis=1)
    variance = table.variance = counted + laws.normal.sum(axis=1)
    z = scores / np.sqrt(variance)
    out.statistic[:], out.z[:] = scores, z
    out.log_pvalue[:] = normal_log_pvalues(z, "two-sided")
    out.mark_tail(rows, "normal")
    # A sum of normal terms alone needs no more.
    tested = np.flatnonzero(counted > 0)
    counted_laws = _Laws(*(part[tested] for part in laws))

    def plain(k: int) -> Result:
        total = WeightedSum(*counted_laws.terms(np.array([k])))
        return evaluate(total, scores[tested[k]], options.for_test(ids[tested[k]]))

    skew = counted_laws.power_sums(3).sum(axis=1) / variance[tested] ** 1.5
    blurred_z = scores[tested] / np.sqrt(variance[tested] + BLUR**2)
    scan = ladder.Scan(z[tested], skew, plain, [counted_laws.blocks], sum_z=blurred_z)
    out.put_climbed(tested, ladder.climb(scan, options))
    beta = joint_effects(scores, laws.people, laws.weights, laws.chance, laws.normal.sum(axis=1))
    table.put_effects(rows, Estimates(np.where(counted > 0, beta, scores / variance), variance**-0.5), "two-sided")
    out.skip(rows[~(variance > 0)], "degenerate")


def _use_own_scale(laws: _Laws, errors: np.ndarray, table: VariantTable) -> None:
    """The laws take genotypes to be diploid calls, which dosages and males' X are not.

    So where the studies' own standard errors are sound, or there is only one, they set the effect's scale.
    """
    variances = laws.power_sums(2)
    is_present = variances + laws.normal > 0
    sound_share = (variances * (variances >= _SOUND_EVENTS)).sum(axis=1) / variances.sum(axis=1)
    error = np.where(is_present, errors**-2.0, 0).sum(axis=1) ** -0.5
    rows = ((sound_share >= 0.8) | (is_present.sum(axis=1) == 1)) & (error > 0) & np.isfinite(error)
    table.beta[rows] *= (error / table.standard_error)[rows]
    table.standard_error[rows] = error[rows]


def combine_variants(n_studies: int, options: ScanOptions, part: pd.DataFrame) -> pd.DataFrame:
    rows = aligned(part)
    variant = rows["variant"].to_numpy()
    is_swapped = rows["is_swapped"].to_numpy()
    first = rows.iloc[np.unique(variant, return_index=True)[1]]

    def spread(values: np.ndarray) -> np.ndarray:
        wide = np.full((len(first), n_studies), np.nan)
        wide[variant, rows["study"]] = values
        return wide

    column = {
        name: spread(rows[name].to_numpy())
        for name in ("n", "n_cases", "beta", "standard_error", "statistic", "z", "log_p")
    }
    frequency = rows["effect_allele_frequency"].to_numpy()
    column["effect_allele_frequency"] = spread(np.where(is_swapped, 1 - frequency, frequency))
    sign = np.sign(rows["z"].fillna(rows["beta"]).to_numpy()) * np.where(is_swapped, -1, 1)
    z = signed_z(column["log_p"], spread(sign))
    table = VariantTable(len(first))
    with np.errstate(invalid="ignore", divide="ignore"):
        implied = np.abs(column["beta"] / z)
        column["standard_error"] = np.where(column["standard_error"] > 0, column["standard_error"], implied)
        laws = _laws(column)
        z[~(laws.power_sums(2) + laws.normal > 0)] = np.nan  # A row that cannot be weighted does not count.
        _test(laws, _scores(laws, z, column, options).sum(axis=1), options, first["id"].to_numpy(), table)
        _use_own_scale(laws, column["standard_error"], table)
        sizes = np.where(np.isnan(column["effect_allele_frequency"]), 0, np.nan_to_num(column["n"], nan=1))
        mean_frequency = np.nansum(sizes * column["effect_allele_frequency"], axis=1) / sizes.sum(axis=1)
        minor_counts = 2 * np.minimum(mean_frequency, 1 - mean_frequency) * _known_total(column["n"])
    tested = table.outcomes.columns()
    frame = pd.DataFrame(
        {
            **{
                name: first[name].to_numpy()
                for name in ("chromosome", "base_pair_location", "effect_allele", "other_allele")
            },
            "beta": table.beta,
            "standard_error": table.standard_error,
            "effect_allele_frequency": mean_frequency,
            **{name: tested[name] for name in ("p_value", "neg_log_10_p_value")},
            **{name: first[name].to_numpy() for name in ("id", "trait")},
            "n": _known_total(column["n"]),
            "n_cases": _known_total(column["n_cases"]),
            "minor_allele_count": minor_counts,
            **{name: tested[name] for name in ("statistic", "z", "tail", "status")},
            "n_studies": np.count_nonzero(~np.isnan(z), axis=1),
            "direction": directions(z),
            **heterogeneity(z, -special.ndtri_exp(table.outcomes.log_pvalue - math.log(2))),
            "alignment": np.array(ALIGNMENTS, dtype=object)[rows["alignment"].groupby(variant).max()],
        }
    )
    return frame.sort_values("base_pair_location", kind="stable", ignore_index=True)


def _known_total(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values).all(axis=1), np.nan, np.nansum(values, axis=1))
