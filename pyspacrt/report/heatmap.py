"""Targets by their top genes, clustered."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyspacrt.scan.shrinkage import SHRUNK

if TYPE_CHECKING:
    import pandas as pd

_WIDEST = 2.0
"""Larger log2 fold changes take the ends of the colour scale."""


def strongest_block(table: "pd.DataFrame", n_targets: int, n_genes: int) -> "pd.DataFrame":
    """Rows of the targets with the most hits, and of their best genes, which the targets choose in turn."""
    rows = table[table["q_value"].notna()].astype({"grna_target": object, "response_id": object})
    rows = rows.sort_values("neg_log_10_p_value", ascending=False, kind="stable")
    rows = rows.drop_duplicates(["grna_target", "response_id"])
    hits = rows.groupby("grna_target", sort=False)["significant"].sum().sort_values(ascending=False, kind="stable")
    rows = rows[rows["grna_target"].isin((hits[hits > 0] if np.count_nonzero(hits) > 1 else hits).index[:n_targets])]
    turns = rows.assign(turn=rows.groupby("grna_target", sort=False).cumcount())
    turns = turns.sort_values(["significant", "turn"], ascending=[False, True], kind="stable")
    enough = max(turns.loc[turns["significant"], "response_id"].nunique(), 10)
    return rows[rows["response_id"].isin(turns["response_id"].unique()[: min(n_genes, enough)])]


def clustered_order(profiles: np.ndarray) -> np.ndarray:
    """Of the rows, by average linkage on the angles between them."""
    from scipy.cluster import hierarchy
    from scipy.spatial.distance import pdist

    if len(profiles) < 3:
        return np.arange(len(profiles))
    distances = np.nan_to_num(pdist(profiles, "cosine"), nan=1.0).clip(0)
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))


def clustered_effects(rows: "pd.DataFrame") -> "pd.DataFrame":
    """Shrunk log2 fold changes as targets x genes, each axis in clustered order. A pair that was not tested has NaN."""
    if SHRUNK in rows:
        shown = rows[SHRUNK].astype(float).clip(-_WIDEST, _WIDEST)
    else:  # A table of an earlier release, or of a meta-analysis: a noisy estimate is multiplied by 1 - sqrt(p).
        certainty = 1 - 10 ** (-rows["neg_log_10_p_value"].astype(float) / 2)
        shown = rows["log_2_fold_change"].astype(float).clip(-_WIDEST, _WIDEST) * certainty
    effects = rows.assign(effect=shown).pivot(index="grna_target", columns="response_id", values="effect")
    filled = effects.fillna(0).to_numpy()
    return effects.iloc[clustered_order(filled), clustered_order(filled.T)]


def draw(ax: Any, rows: "pd.DataFrame") -> None:
    """Draw `clustered_effects`, with a dot on each hit."""
    effects = clustered_effects(rows)
    picture = ax.imshow(effects, cmap="RdBu_r", vmin=-_WIDEST, vmax=_WIDEST, aspect="auto", interpolation="nearest")
    ax.set_facecolor("#dddddd")  # It shows where a pair was not tested.
    hits = rows[rows["significant"]]
    places = effects.columns.get_indexer(hits["response_id"]), effects.index.get_indexer(hits["grna_target"])
    ax.plot(*places, ".", color="black", markersize=2)
    ax.set_xticks(range(effects.shape[1]), _short(effects.columns), rotation=90, fontsize=7, parse_math=False)
    ax.set_yticks(range(effects.shape[0]), _short(effects.index), fontsize=8, parse_math=False)
    ax.figure.colorbar(picture, ax=ax, label="log2 fold change", fraction=0.03, pad=0.01)


def _short(names: Any) -> list[str]:
    return [str(name)[:24] for name in names]
