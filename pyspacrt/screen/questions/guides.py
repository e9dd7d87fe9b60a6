"""The table with one row a guide: which guides worked.

A target's *pattern* is its guides' pooled effect d = fold change - 1, on its own gene and on its strongest hits. A
guide's *strength* is the weighted least-squares slope of its own effects on that pattern,

    a = sum w d d_guide / sum w d^2,

with each gene's precision as w. The guides of a target then have a mean strength of about 1, and a dead one has 0. See
"Guides" in docs/screen_methods.md.
"""

import numpy as np
import pandas as pd

from pyspacrt.scan.outcomes import plain_text
from pyspacrt.screen.questions.guide_rates import RATE_COLUMNS
from pyspacrt.tails.sides import Z_95

_PAIR = ["grna_target", "response_id"]
_GUIDE = ["grna_target", "grna_id"]
_SHOWS_A_HIT = 2.0
"""A guide shows a hit by itself if its -log10 p is over this."""
_ACTIVE = 3.0
"""A target's guides are compared only if one has a strength of this many standard errors."""
_TIMES_STRONGER = 3
_CLEAR_GAP = 2.5
"""A guide disagrees with the others if the strengths differ by that factor, and by this many standard errors."""
_DEAD_SHARE = 0.5
"""A dead guide shows no effect, and its interval lies under this share of a working guide's."""


def guides_table(facts: pd.DataFrame, rates: pd.DataFrame, hits: pd.DataFrame, targets: pd.DataFrame) -> pd.DataFrame:
    """From `guide_facts`, `guide_rates`, the units' strongest `hits`, and the table of `targets` or other units."""
    facts, rates, targets = map(plain_text, (facts, rates, targets))
    # A guide that was tested by itself has rows of its own, under its name or its target's.
    unit = facts["grna_id"].where(facts["is_unit"], facts["grna_target"])
    of_unit = targets.set_index("grna_target").reindex(unit).set_axis(facts.index)
    targets_of_units = pd.DataFrame({"grna_target": unit, "target": facts["grna_target"]}).drop_duplicates()
    hit_pairs = pd.MultiIndex.from_frame(hits.merge(targets_of_units)[["target", "response_id"]])

    rates = _with_patterns(_of_own_genes_and_hits(rates, hit_pairs))
    keys = pd.MultiIndex.from_frame(facts[_GUIDE])
    own = rates[rates["is_own"]].drop_duplicates(_GUIDE).set_index(_GUIDE).reindex(keys).set_axis(facts.index)
    strengths = _strengths(rates).reindex(keys).set_axis(facts.index)

    def of_either(column: str, from_rates: pd.Series) -> pd.Series:
        values = np.where(facts["stands_alone"], of_unit[column].to_numpy(float), from_rates.to_numpy(float))
        return pd.Series(values, facts.index)

    table = facts[["grna_id", "grna_target", "is_control", "n_trt"]].assign(
        own_fold_change=of_either("own_fold_change", own["fold_change"]),
        own_p_value=of_either("own_p_value", 10 ** -own["neg_log_10_p_value"]),
        n_significant=of_either("n_significant", strengths["n_shown"]).fillna(0).astype(np.int64),
    )
    compared = _compared(strengths.assign(grna_target=facts["grna_target"]))
    changes_own_gene = table["own_p_value"] < 10**-_SHOWS_A_HIT
    is_dead = (compared.pop("is_dead") & ~changes_own_gene) | _fails_to_knock_down(table, own)
    return table.assign(**compared, looks_dead=is_dead & ~facts["is_control"])


def _of_own_genes_and_hits(rates: pd.DataFrame, hit_pairs: pd.MultiIndex) -> pd.DataFrame:
    """The estimates that say whether a guide works, with `is_hit`. Each shard has given a target's own gene again."""
    rates = rates.astype(RATE_COLUMNS)  # A stored table without rows has lost its types.
    rates = rates.drop_duplicates([*_PAIR, "grna_id"]).dropna(subset="fold_change")
    rates = rates.assign(is_hit=pd.MultiIndex.from_frame(rates[_PAIR]).isin(hit_pairs))
    return rates[rates["is_own"] | rates["is_hit"]]


def _with_patterns(rates: pd.DataFrame) -> pd.DataFrame:
    """Add each gene's pattern and weight, and each guide's variance, which is that at the pooled rate or at its own."""

    def total(values: pd.Series) -> pd.Series:
        return values.groupby([rates[name] for name in _PAIR]).transform("sum")

    def variance_at(mean: pd.Series | float) -> pd.Series:
        return rates["linear"] * mean + rates["quadratic"] * mean**2

    precision = 1 / variance_at(1.0)
    pooled = total(precision * rates["fold_change"]) / total(precision)
    # A weight at the larger of the two rates keeps one gene that is switched on from deciding alone.
    weight = total(1 / variance_at(np.maximum(pooled, 1)))
    variance = variance_at(np.maximum(pooled, rates["fold_change"]).clip(rates["linear"]))
    return rates.assign(pattern=pooled - 1, weight=weight, variance=variance)


def _strengths(rates: pd.DataFrame) -> pd.DataFrame:
    """By target and guide: the strength, its variance, and the number of the hits that the guide shows."""
    effect = rates["fold_change"] - 1
    along = rates["weight"] * rates["pattern"]
    is_shown = rates["is_hit"] & (rates["neg_log_10_p_value"] > _SHOWS_A_HIT)
    terms = {
        "products": along * effect,
        "squares": along * rates["pattern"],
        "variance": along**2 * rates["variance"],
        "n_shown": is_shown,
    }
    sums = rates[_GUIDE].assign(**terms).groupby(_GUIDE).sum()
    squares = sums["squares"].where(sums["squares"] > 0)
    return sums.assign(strength=sums["products"] / squares, variance=sums["variance"] / squares**2)


def _compared(guides: pd.DataFrame) -> dict[str, pd.Series]:
    """Each guide's strength over its target's strongest, whether it `agrees` with the rest, and whether it is dead."""

    def of_target(values: pd.Series, how: str) -> pd.Series:
        return values.groupby(guides["grna_target"]).transform(how)

    strength = guides["strength"].astype(float)
    error = np.sqrt(guides["variance"].astype(float))
    # The strongest is taken from the clearly active guides, so that a noisy one cannot set the scale.
    strongest = of_target(strength.where(strength > _ACTIVE * error), "max")

    precision = error**-2
    others_precision = (of_target(precision, "sum") - precision).where(of_target(precision, "count") > 1)
    others = (of_target(precision * strength, "sum") - precision * strength) / others_precision
    gap = (strength - others).abs()
    differs_clearly = gap > _CLEAR_GAP * np.sqrt(error**2 + 1 / others_precision)
    differs_much = np.minimum(strength, others) < np.maximum(strength, others) / _TIMES_STRONGER
    is_dead = (strength.abs() < Z_95 * error) & (strength + Z_95 * error < _DEAD_SHARE * strongest)
    # Where most guides are dead, they resemble each other, but not the one that works.
    disagrees = (differs_clearly & differs_much) | is_dead
    verdicts = np.select([(gap + strongest).isna(), disagrees], ["unknown", "no"], "yes")
    return {
        "relative_effect": strength / strongest,
        "agrees": pd.Series(verdicts, guides.index, object),
        "is_dead": is_dead,
    }


def _fails_to_knock_down(table: pd.DataFrame, own: pd.DataFrame) -> pd.Series:
    """Whether a guide shows no hit, and clearly leaves its own gene alone, where most targets change theirs.

    That finds the dead guides of a target that has no working one. It does not apply to knockouts that leave the
    transcript. `own` has the rows of `guide_rates` for each guide's own gene.
    """
    is_changed = table["own_p_value"].dropna() < 0.05
    if not is_changed.groupby(table["grna_target"]).any().mean() > 0.5:
        return pd.Series(False, table.index)
    typical = table["own_fold_change"][is_changed.index[is_changed]].median() - 1
    error = np.sqrt((own["linear"] + own["quadratic"]).astype(float))
    share = (table["own_fold_change"] - 1) / typical
    is_clearly_weak = share + Z_95 * error / abs(typical) < _DEAD_SHARE
    return is_clearly_weak & (table["own_p_value"] > 0.05) & (table["n_significant"] == 0)
