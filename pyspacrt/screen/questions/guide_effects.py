"""For a screen's strongest hits, each guide's own test."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.scan.finish import HITS_BY_GUIDE, strongest_hits
from pyspacrt.scan.job import Resources
from pyspacrt.screen.pair_tests.job import screen_job
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen

HIT_COLUMNS = ["response_id", "grna_target", "neg_log_10_p_value"]
_COLUMNS = ["response_id", "grna_target", "grna_id", "n_trt", "fold_change", "se_fold_change", "p_value"]
_WEAKEST_HIT = 2.0
"""Of -log10 p."""
_LEAST_CELLS = 5


def guide_effects(prepared: PreparedScreen, results: Iterable[pd.DataFrame], resources: Resources) -> pd.DataFrame:
    """One row for each guide of each of the strongest pairs in `results` whose target has several guides."""
    screen, units = prepared.screen, prepared.opened.units
    links = units.guides.links.assign(unit=units.of_link)
    links = links[(links["unit"] >= 0) & links.duplicated("unit", keep=False)]
    links = links.assign(grna_target=screen.target_names[links["unit"]])
    rows = _strongest(results, set(links["grna_target"])).merge(
        links[["grna_target", "guide", "unit"]], on="grna_target"
    )
    if rows.empty:
        return pd.DataFrame(columns=[*_COLUMNS, "carries_hit", "hit_neg_log_10_p_value"])
    tested = rows[["guide", "unit"]].drop_duplicates(ignore_index=True)
    load = screen.guide_load and screen.guide_load._replace(
        of_targets=screen.guide_load.of_targets[:, tested["unit"].to_numpy()]
    )
    targets = prepared.assigned[:, tested["guide"].to_numpy()].sorted_indices()
    assert screen.noise is not None
    alone = sparse.eye_array(units.guides.ids.size, format="csc")[:, tested["guide"].to_numpy()]
    noise = prepared.noise.of_targets(
        targets, alone, screen.noise.depth_variance[tested["unit"]], screen.noise.is_panel
    )
    names = units.guides.ids[tested["guide"]]
    by_guide = replace(screen, targets=targets, target_names=names, guide_load=load, noise=noise, pair_types=None)
    place = pd.MultiIndex.from_frame(tested).get_indexer(pd.MultiIndex.from_frame(rows[["guide", "unit"]]))
    genes = pd.Index(screen.gene_names).get_indexer(rows["response_id"])
    plan = PairPlan(screen.cells.size, screen.gene_names.size, 0, genes, place)
    resources = replace(resources, client=None, progress=False)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The main tests have given them all.
        table = screen_job(by_guide, plan, replace(prepared.settings, gene_fit="pair"), resources).in_memory(resources)
    table = table.sort_values("row", ignore_index=True).rename(columns={"grna_target": "grna_id"})
    table["grna_target"] = rows["grna_target"]
    carriers = [_lone_carrier(of_pair) for _, of_pair in table.groupby(["response_id", "grna_target"])]
    marks = {"carries_hit": table.index.isin(carriers), "hit_neg_log_10_p_value": rows["neg_log_10_p_value"]}
    return strongest_hits(table[_COLUMNS].assign(**marks))


def _strongest(results: Iterable[pd.DataFrame], targets: set[str]) -> pd.DataFrame:
    best = [pd.DataFrame({name: pd.Series(dtype=float if name.endswith("value") else object) for name in HIT_COLUMNS})]
    for frame in results if targets else ():
        strong = frame.loc[frame["neg_log_10_p_value"] > _WEAKEST_HIT, HIT_COLUMNS]
        strong = strong[strong["grna_target"].isin(targets)].nlargest(HITS_BY_GUIDE, "neg_log_10_p_value")
        best.append(strong.astype(best[0].dtypes))
    return pd.concat(best).drop_duplicates(HIT_COLUMNS[:2]).nlargest(HITS_BY_GUIDE, "neg_log_10_p_value")


def _lone_carrier(guides: pd.DataFrame) -> int:
    """The row of the strongest guide, if the others together have under a third of its effect, clearly; else -1."""
    guides = guides[(guides["n_trt"] >= _LEAST_CELLS) & guides["fold_change"].notna()]
    if len(guides) < 2:
        return -1
    strongest = guides["neg_log_10_p_value"].idxmax()
    lead = guides.loc[strongest]
    others = guides.drop(strongest)
    weights = others["n_trt"] / others["n_trt"].sum()
    effect = lead["fold_change"] - 1
    their_effect = weights @ others["fold_change"] - 1
    error = np.sqrt(lead["se_fold_change"] ** 2 + weights**2 @ others["se_fold_change"] ** 2)
    is_far_weaker = their_effect * np.sign(effect) < abs(effect) / 3
    is_alone = is_far_weaker and abs(effect - their_effect) > 2.5 * error
    return int(strongest) if is_alone else -1
