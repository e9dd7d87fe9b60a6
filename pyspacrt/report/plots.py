"""Plots of result tables. Each draws on `ax` (or a new figure) and returns the axes.

A column `weight`, if present, says how many rows each row of a thinned table stands for.
"""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from pyspacrt import _checks
from pyspacrt.report import heatmap as clustered
from pyspacrt.report.fold_limits import fold_limits

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMED = 12
_LABEL_SIZE = (0.16, 0.04)
"""The width and height of a gene's label, as shares of the plot's."""

__all__ = ["heatmap", "manhattan", "positive_controls", "qq", "volcano"]

BLUE, ORANGE, GREY = "#2166ac", "#d6604d", "#9a9a9a"
_STRENGTH = "neg_log_10_p_value"
_FREQUENCY_BINS = (
    ("MAF < 0.1%", 0, 0.001),
    ("0.1% to 1%", 0.001, 0.01),
    ("1% to 5%", 0.01, 0.05),
    ("MAF ≥ 5%", 0.05, 1),
)


def _axes(ax: Any, size: tuple[float, float] = (5.2, 4.2)) -> Any:
    if ax is None:
        from matplotlib.figure import Figure

        ax = Figure(size, dpi=110).add_axes((0.75 / size[0], 0.6 / size[1], 1 - 0.9 / size[0], 1 - 0.9 / size[1]))
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _tested(table: "pd.DataFrame", columns: list[str] | None = None) -> "pd.DataFrame":
    """Rows with a p-value; of these columns, if given. One of exactly 0 is drawn just above the rest."""
    is_tested = table[_STRENGTH].notna().to_numpy()
    if "status" in table:
        is_tested = is_tested & (np.asarray(table["status"], dtype=object) != "degenerate")
    rows = table if columns is None else table[[name for name in (*columns, _STRENGTH, "weight") if name in table]]
    rows = rows if is_tested.all() else rows[is_tested]
    strength = rows[_STRENGTH].to_numpy()
    top = strength.max(where=np.isfinite(strength), initial=1.0)
    return rows.assign(**{_STRENGTH: np.minimum(strength, 1.05 * top)}, weight=rows.get("weight", 1.0))


def _strongest_first(table: "pd.DataFrame") -> np.ndarray:
    """3 x rows: strengths, weights and minor allele frequencies, which are NaN where there are none."""
    if "max_p" in table:
        raise _checks.InputError(
            "This table has only the tests under max_p. Its run's summary and report describe them all."
        )
    rows = _tested(table, ["effect_allele_frequency"])
    frequency = np.broadcast_to(rows.get("effect_allele_frequency", np.nan), len(rows))
    points = np.array([rows[_STRENGTH], rows["weight"], np.minimum(frequency, 1 - frequency)])
    return points.take(np.argsort(-points[0], kind="stable"), axis=1)


def inflation(table: "pd.DataFrame") -> float:
    """The median chi-squared statistic over its null value."""
    return _inflation(_strongest_first(table))


def _inflation(points: np.ndarray) -> float:
    from statistics import NormalDist

    strength, weight, _ = points[:, ::-1]
    if strength.size == 0:
        return np.nan
    # A row that stands for several tests has their mean, and so stands in their middle.
    median = np.interp(weight.sum() / 2, np.cumsum(weight) - weight / 2, strength)
    return (NormalDist().inv_cdf(max(10**-median, 1e-300) / 2) / NormalDist().inv_cdf(0.25)) ** 2


def _distinct(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Points that would be drawn on top of one another are drawn once."""
    cells = [
        np.rint((v - v.min(initial=0)) / (np.ptp(v) or 1 if v.size else 1) * 1200).astype(np.int64) for v in (x, y)
    ]
    return np.unique(cells[0] * 1_000_000 + cells[1] // 3, return_index=True)[1]


def _dots(ax: Any, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    shown = _distinct(x, y)
    ax.plot(x[shown], y[shown], **{"marker": "o", "markersize": 3, "markeredgewidth": 0, "linestyle": ""} | style)


def qq(table: "pd.DataFrame", ax: Any = None, *, label: str | None = None) -> Any:
    """Observed against expected p-values, with a pointwise 95% band.

    Parameters
    ----------
    table
        Results. Those of a GWAS are split by allele frequency, unless they have a label.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    label
        Their name in the legend.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with `.figure.savefig(path)`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> table = ps.run_gwas(*ps.simulate.gwas(rng=0))
    >>> ps.plots.qq(table).get_ylabel()
    'Observed −log10 p'
    """
    ax = _axes(ax)
    points = _strongest_first(table)
    parts = [(label, points)]
    if "effect_allele_frequency" in table and label is None:
        parts = [(name, points[:, (points[2] >= low) & (points[2] < high)]) for name, low, high in _FREQUENCY_BINS]
        parts = [(f"{name} (λ = {_inflation(part):.2f})", part) for name, part in parts if part.size]
        common = points[:, points[2] >= _FREQUENCY_BINS[-1][1]]
        if common.size:  # As in the summary. Rare variants' p-values are discrete, so their factor says nothing.
            ax.set_title(f"Common variants' inflation factor λ = {_inflation(common):.2f}", fontsize=10, y=1)
    if not ax.lines:
        _null_band(ax, max([1.0, *(part[1].sum() for _, part in parts)]))
    for name, (strength, weight, _) in parts:
        expected = -np.log10((np.cumsum(weight) - weight / 2) / weight.sum())
        _dots(ax, expected, strength, label=name and name.replace("$", r"\$"))
    if parts and parts[0][0]:
        ax.legend(frameon=False, fontsize=8, loc="upper left")
    ax.set(xlabel="Expected −log10 p", ylabel="Observed −log10 p")
    return ax


def _null_band(ax: Any, n: float) -> None:
    rank = np.geomspace(1, n, 100)
    # Wilson and Hilferty's gamma quantiles, for the order statistics of n uniform p-values.
    low, high = (
        rank * (1 - 1 / (9 * rank) + z * np.sqrt((1 - rank / (n + 1)) / (9 * rank))) ** 3 / n for z in (-1.96, 1.96)
    )
    expected = -np.log10((rank - 0.5) / n)
    ax.fill_between(expected, -np.log10(np.minimum(high, 1)), -np.log10(low), color=GREY, alpha=0.25, linewidth=0)
    ax.plot(expected, expected, color=GREY, linewidth=1)


def volcano(table: "pd.DataFrame", ax: Any = None) -> Any:
    """Significance against fold change, with the top hits' genes named. Fold changes of zero are at the left edge.

    Parameters
    ----------
    table
        A screen's results.
    ax
        The matplotlib axes to draw on. By default, a new figure's.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with `.figure.savefig(path)`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> data = ps.simulate.screen(2000, 8, 3, 10, prevalence=0.1, rng=0)
    >>> table = ps.run_screen(data.counts, data.perturbations, data.covariates)
    >>> ps.plots.volcano(table).get_xlabel()
    'log2 fold change'
    """
    ax = _axes(ax)
    rows = _tested(table).dropna(subset="log_2_fold_change")
    effect = rows["log_2_fold_change"].to_numpy()
    effect = np.maximum(effect, effect.min(where=np.isfinite(effect), initial=-0.5) - 0.25)
    hit = rows["significant"].to_numpy(dtype=bool)
    for chosen, colour, name in ((~hit, GREY, "not significant"), (hit, ORANGE, "significant")):
        _dots(ax, effect[chosen], rows[_STRENGTH].to_numpy()[chosen], color=colour, label=name)
    ax.legend(frameon=False, fontsize=8, loc="upper right")
    ax.set(xlabel="log2 fold change", ylabel="−log10 p")
    if "response_id" in rows:
        _name_top_genes(ax, rows.assign(effect=effect)[hit])
    return ax


def _name_top_genes(ax: Any, hits: "pd.DataFrame") -> None:
    """Label each of the strongest genes once, beside its best point, unless an earlier label is in the way."""
    best = hits.sort_values(_STRENGTH, ascending=False, kind="stable").drop_duplicates("response_id")
    ax.autoscale_view()
    candidates = best[["response_id", "effect", _STRENGTH]].head(3 * _MOST_NAMED)
    taken: list[np.ndarray] = []
    for gene, *point in candidates.itertuples(index=False):
        place = ax.transLimits.transform(point)
        overlaps = any((np.abs(place - other) <= _LABEL_SIZE).all() for other in taken)
        if overlaps or len(taken) == _MOST_NAMED:
            continue
        taken.append(place)
        is_near_right_edge = place[0] > 0.8
        ax.annotate(
            str(gene)[:16],
            point,
            xytext=(-4 if is_near_right_edge else 4, 0),
            textcoords="offset points",
            ha="right" if is_near_right_edge else "left",
            va="center",
            fontsize=7,
            parse_math=False,
        )


def positive_controls(table: "pd.DataFrame", ax: Any = None) -> Any:
    """Fold changes with 95% intervals; past 30 pairs, an even spread of them from strongest to weakest.

    Parameters
    ----------
    table
        A screen's results, such as `study.power`.
    ax
        The matplotlib axes to draw on. By default, a new figure's.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with `.figure.savefig(path)`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> data = ps.simulate.screen(2000, 8, 3, 10, prevalence=0.1, rng=0)
    >>> table = ps.run_screen(data.counts, data.perturbations, data.covariates)
    >>> len(ps.plots.positive_controls(table.head(4)).get_yticks())
    4
    """
    ax = _axes(ax)
    rows = _tested(table).sort_values(_STRENGTH)
    rows = rows.iloc[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), 30)).round().astype(int))]
    ax.set_position(ax.get_position().shrunk(0.8, 1).translated(0.2 * ax.get_position().width, 0))
    place = np.arange(len(rows))
    ax.hlines(place, *fold_limits(rows), color=GREY)
    ax.scatter(rows["fold_change"], place, c=np.where(rows["significant"], ORANGE, GREY).tolist(), zorder=3, s=18)
    names = [f"{target} → {gene}"[:26] for target, gene in zip(rows["grna_target"], rows["response_id"], strict=True)]
    ax.set_yticks(place, names, fontsize=7, parse_math=False)
    ax.axvline(1, color=GREY, linewidth=1)
    ax.set(xlabel="Fold change (coloured if significant)")
    return ax


def heatmap(table: "pd.DataFrame", ax: Any = None, *, n_targets: int = 40, n_genes: int = 60) -> Any:
    """The targets with the most hits, by their top genes. Like rows and like columns are drawn side by side.

    A dot marks a significant pair, and grey one that was not tested. Colours are of the shrunk fold changes.

    Parameters
    ----------
    table
        A screen's results, or those of one group. Genes are labelled by `response_id`.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    n_targets, n_genes
        The most rows and columns.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with `.figure.savefig(path)`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> data = ps.simulate.screen(2000, 8, 3, 10, prevalence=0.1, rng=0)
    >>> table = ps.run_screen(data.counts, data.perturbations, data.covariates)
    >>> len(ps.plots.heatmap(table, n_genes=5).get_xticks())
    5
    """
    needed = ["response_id", "grna_target", "log_2_fold_change", _STRENGTH, "q_value", "significant"]
    if absent := [name for name in needed if name not in getattr(table, "columns", ())]:
        raise _checks.InputError(f"The table lacks {_checks.some(absent)}; give a screen's results, as study.results.")
    if "group" in table and table["group"].nunique() > 1:
        raise _checks.InputError("The table has several groups; give the rows of one.")
    sizes = _checks.whole_number("n_targets", n_targets), _checks.whole_number("n_genes", n_genes)
    rows = clustered.strongest_block(table[needed + [clustered.SHRUNK] * (clustered.SHRUNK in table)], *sizes)
    if ax is None:
        from matplotlib.figure import Figure

        size = 2.8 + 0.13 * rows["response_id"].nunique(), 1.6 + 0.17 * max(rows["grna_target"].nunique(), 5)
        ax = Figure(size, dpi=110, layout="constrained").add_subplot()
    if len(rows):
        clustered.draw(ax, rows)
    return ax


def _chromosome_order(name: str) -> tuple[float, str]:
    number = re.fullmatch(r"(?i)(?:chr)?(\d+)", name)
    return (int(number[1]) if number else np.inf), name


def manhattan(table: "pd.DataFrame", ax: Any = None) -> Any:
    """P-values along the genome, with a line at 5e-8.

    Parameters
    ----------
    table
        One trait's results.
    ax
        The matplotlib axes to draw on. By default, a new figure's.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with `.figure.savefig(path)`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> table = ps.run_gwas(*ps.simulate.gwas(rng=0))
    >>> ps.plots.manhattan(table).get_xlabel()
    'Chromosome'
    """
    ax = _axes(ax, (10, 3.6))
    rows = _tested(table, ["chromosome", "base_pair_location"])
    chromosomes = dict(list(rows.groupby(rows["chromosome"].astype(str))))
    start = 0.0
    ticks = {}
    gap = 0.01 * sum(np.ptp(part["base_pair_location"].to_numpy()) + 1 for part in chromosomes.values())
    for k, name in enumerate(sorted(chromosomes, key=_chromosome_order)):
        position = chromosomes[name]["base_pair_location"].to_numpy(dtype=float)
        position = position - position.min() + start
        _dots(ax, position, chromosomes[name][_STRENGTH].to_numpy(), color=(BLUE, GREY)[k % 2])
        ticks[(start + position.max()) / 2], start = name.removeprefix("chr"), position.max() + gap
    ax.set_xticks(list(ticks)[:40], list(ticks.values())[:40], fontsize=8, parse_math=False)
    ax.axhline(-np.log10(5e-8), color=ORANGE, linewidth=1)
    ax.set(xlabel="Chromosome", ylabel="−log10 p", ylim=(0, None))
    return ax


def cell_quality(summary: dict[str, Any]) -> list[Any]:
    """The two QC histograms, from a run's summary."""
    depth, load = _axes(None, (5.2, 3)), _axes(None, (5.2, 3))
    depth.stairs(summary["log10_umis"]["counts"], summary["log10_umis"]["edges"], fill=True, color=BLUE)
    depth.set(xlabel="log10 gene UMIs", ylabel="Cells in use")
    load.stairs(summary["guides_per_cell"], np.arange(len(summary["guides_per_cell"]) + 1) - 0.5, fill=True, color=BLUE)
    load.set(xlabel="Guides assigned", ylabel="Cells")
    load.xaxis.get_major_locator().set_params(integer=True)
    return [depth, load]
