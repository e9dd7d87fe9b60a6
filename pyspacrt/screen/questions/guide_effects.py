"""For a screen's strongest hits, each guide's test by itself, which shows whether a hit rests on one guide.

A guide is tested as its target was, with its cells as the treated ones. The guide with the smallest p-value *carries*
the hit if the target's other guides together have under a third of its effect, and clearly differ from it. That is what
an off-target effect looks like.
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pyspacrt.scan.finish import HITS_BY_GUIDE, strongest_hits
from pyspacrt.scan.job import Resources
from pyspacrt.screen.pair_tests.job import screen_job
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen

HIT_COLUMNS = ["response_id", "grna_target", "neg_log_10_p_value"]
"""Those of the results that choose the hits."""
_PAIR = ["response_id", "grna_target"]
_COLUMNS = ["response_id", "grna_target", "grna_id", "n_trt", "fold_change", "se_fold_change", "p_value"]
_WEAKEST_HIT = 2.0
"""A pair's guides are tested only if its -log10 p is over this."""
_LEAST_CELLS = 5
"""A guide with fewer takes no part in the judgement of a hit."""
_TIMES_STRONGER = 3
"""A guide that carries a hit has over this many times the effect of the others."""
_CLEAR_GAP = 2.5
"""It also differs from them by over this many standard errors."""


def guide_effects(prepared: PreparedScreen, results: Iterable[pd.DataFrame], resources: Resources) -> pd.DataFrame:
    """One row for each guide of each of the strongest pairs in `results` whose target has several guides.

    `results` is the table of pairs, in pieces.
    """
    links = _guides_of_targets(prepared)
    hits = _strongest(results, set(links["grna_target"]))
    rows = hits.merge(links[["grna_target", "guide"]], on="grna_target")
    if rows.empty:
        return pd.DataFrame(columns=[*_COLUMNS, "carries_hit", "hit_neg_log_10_p_value"])

    table = _test_guides(prepared, rows, resources)
    table["grna_target"] = rows["grna_target"]
    carriers = [_lone_carrier(of_pair) for _, of_pair in table.groupby(_PAIR)]
    effects = table[_COLUMNS].assign(
        carries_hit=table.index.isin(carriers), hit_neg_log_10_p_value=rows["neg_log_10_p_value"]
    )
    return strongest_hits(effects)


def _guides_of_targets(prepared: PreparedScreen) -> pd.DataFrame:
    """A row for each guide of each target that has several: `guide`, `unit` (the target's place) and `grna_target`."""
    units = prepared.opened.units
    links = units.guides.links.assign(unit=units.of_link)
    is_tested = links["unit"] >= 0
    has_siblings = links.duplicated("unit", keep=False)
    links = links[is_tested & has_siblings]
    return links.assign(grna_target=prepared.screen.target_names[links["unit"]])


def _strongest(results: Iterable[pd.DataFrame], targets: set[str]) -> pd.DataFrame:
    """The HIT_COLUMNS of the strongest pairs with these targets, at most HITS_BY_GUIDE of them."""
    types = {"response_id": object, "grna_target": object, "neg_log_10_p_value": float}
    empty = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in types.items()})
    if not targets:
        return empty
    best = [empty]
    for frame in results:
        strong = frame.loc[frame["neg_log_10_p_value"] > _WEAKEST_HIT, HIT_COLUMNS]
        strong = strong[strong["grna_target"].isin(targets)]
        best.append(strong.nlargest(HITS_BY_GUIDE, "neg_log_10_p_value").astype(types))
    distinct = pd.concat(best).drop_duplicates(_PAIR)
    return distinct.nlargest(HITS_BY_GUIDE, "neg_log_10_p_value")


def _test_guides(prepared: PreparedScreen, rows: pd.DataFrame, resources: Resources) -> pd.DataFrame:
    """Test the `guide` of each of these rows on its `response_id`. The results are in the same order.

    The tests are few, so they take `gene_fit="pair"`, and run on this machine without a progress bar.
    """
    guides, places = np.unique(rows["guide"], return_inverse=True)
    screen = replace(prepared.with_guides_as_targets(prepared.screen, guides), pair_types=None)
    places += prepared.screen.target_names.size
    genes = pd.Index(screen.gene_names).get_indexer(rows["response_id"])
    plan = PairPlan(screen.cells.size, screen.gene_names.size, 0, genes, places)
    settings = replace(prepared.settings, gene_fit="pair")
    resources = replace(resources, client=None, progress=False)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The main tests have given them all.
        table = screen_job(screen, plan, settings, resources).in_memory(resources)
    return table.sort_values("row", ignore_index=True).rename(columns={"grna_target": "grna_id"})


def _lone_carrier(guides: pd.DataFrame) -> int:
    """The row of the guide that carries a hit, or -1 if none does. `guides` has the results of that hit's guides.

    A guide's effect is its fold change less 1. The other guides' are averaged by their numbers of cells.
    """
    guides = guides[(guides["n_trt"] >= _LEAST_CELLS) & guides["fold_change"].notna()]
    if len(guides) < 2:
        return -1
    strongest = guides["neg_log_10_p_value"].idxmax()
    lead = guides.loc[strongest]
    others = guides.drop(strongest)

    weights = others["n_trt"] / others["n_trt"].sum()
    lead_effect = lead["fold_change"] - 1
    others_effect = weights @ others["fold_change"] - 1
    others_variance = weights**2 @ others["se_fold_change"] ** 2
    gap_error = np.sqrt(lead["se_fold_change"] ** 2 + others_variance)

    are_far_weaker = others_effect * np.sign(lead_effect) < abs(lead_effect) / _TIMES_STRONGER
    differ_clearly = abs(lead_effect - others_effect) > _CLEAR_GAP * gap_error
    return int(strongest) if are_far_weaker and differ_clearly else -1
