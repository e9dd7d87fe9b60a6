"""The report of a cis-QTL study. It does not read the table of pairs."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.report import page, plots, qtl_verdict, verdict
from pyspacrt.report.gwas_verdict import HEADLINES
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import StoredRun

_STRENGTH = "neg_log_10_p_value"
_SHOWN = ["gene_name", "cell_type", "id", "tss_distance", "effect_allele_frequency", "beta", "beta_in_others"]
_SHOWN += ["p_value", "q_value", "n_signals"]
_HEADINGS = {"gene_name": "gene", "id": "lead variant", "effect_allele_frequency": "allele frequency"}
_UNTESTED = {"empty": "without a variant", "too_rare": "without a count", "fit_failed": "that could not be fitted"}
_PLOTS_A_ROW, _MOST_PLOTS = 3, 6
_WIDTH_INCHES, _ROW_INCHES = 10.5, 3.4
_BOX_PARTS = {"q05": "whislo", "q25": "q1", "median": "med", "q75": "q3", "q95": "whishi"}
_LONGEST_ALLELE, _LONGEST_ID = 10, 32
_INCHES_BELOW, _INCHES_ABOVE = 0.9, 0.4
_SPACING = {"left": 0.07, "right": 0.99, "wspace": 0.3, "hspace": 0.6}
_DISTANCE_BINS = 40


def _plain(text: object) -> str:
    """Matplotlib takes dollars for mathematics."""
    return str(text).replace("$", r"\$")


class QtlReport(Report):
    def __init__(self, run: StoredRun) -> None:
        super().__init__(run)
        self._settings = run.manifest["settings"]
        self._genes = plain_text(run.table("genes"))
        self._controls = plain_text(run.table("calibration"))
        self._differences = plain_text(run.table("differences")) if run.has("differences") else None
        warned = self.summary.get("warnings", ())
        self.findings = qtl_verdict.findings(self._genes, self._controls, self._settings["cis_distance"], warned)

    def _by_cell_type(self) -> list[tuple[str, pd.DataFrame]]:
        return list(self._genes.groupby("cell_type", sort=False)) if "cell_type" in self._genes else [("", self._genes)]

    def lines(self) -> list[str]:
        lines = list(self.summary["notes"])
        level = f"at an FDR of {self._settings['fdr']:g}"
        for name, genes in self._by_cell_type():
            lines.append(f"{name}: {_tally(genes, level)}" if name else _tally(genes, level))
        if (differences := self._differences) is not None:
            found, tested = differences["significant"].sum(), differences["p_value"].count()
            lines.append(f"{found:,} of {tested:,} genes have a QTL that differs between cell types {level}.")
        return [*lines, *verdict.reasons(self.findings), f"Verdict: {verdict.headline(self.findings, HEADLINES)}"]

    def _top(self, table: pd.DataFrame, count: int) -> str:
        strongest = table.sort_values(_STRENGTH, ascending=False, kind="stable").head(count)
        strongest = strongest.assign(tss_distance=strongest["tss_distance"].map("{:,.0f}".format))
        return top_table(strongest, [name for name in _SHOWN if name in table], count, _HEADINGS)

    def top_hits(self) -> str:
        return self._top(self._genes, 10)

    def _opening(self) -> list[str]:
        return [verdict.verdict_box(self.findings, HEADLINES)]

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        significant = self._genes[self._genes["significant"].astype(bool)]
        body = [page.heading("The genes' p-values")]
        if self._genes["p_value"].count():
            body.append(page.figure(self._qq(), "QQ plot of the genes and of the negative controls"))
        if len(significant):
            body.append(page.figure(self._distances(significant), "The significant leads' distance from their genes"))
        body += [page.heading("Strongest genes"), self._top(self._genes, 50)]
        if len(significant):
            body.append(page.heading("Expression by genotype"))
            body.append(page.figure(self._by_genotype(significant), "Expression by the lead variant's genotype"))
            body.append(page.paragraph("Boxes hold the middle half of the donors, and whiskers the middle 90%."))
        if self._differences is not None:
            body += [page.heading("Differences between cell types"), self._top(self._differences, 25)]
        return body

    def _qq(self) -> Any:
        ax = None
        for name, genes in self._by_cell_type():
            ax = plots.qq(genes[[_STRENGTH]], ax, label=name or "genes")
        return plots.qq(self._controls[[_STRENGTH]], ax, label="negative controls") if len(self._controls) else ax

    def _distances(self, significant: pd.DataFrame) -> Any:
        ax = plots._axes(None)
        reach = max(self._settings["cis_distance"], 1) / 1000
        ax.hist(significant["tss_distance"] / 1000, np.linspace(-reach, reach, _DISTANCE_BINS + 1))
        ax.set(xlabel="Lead variant's position less the start site (kb)", ylabel="Genes with a QTL")
        return ax

    def _by_genotype(self, significant: pd.DataFrame) -> Any:
        """A box plot for each of the strongest genes. Returns the last one's axes, which lead to the figure."""
        from matplotlib.figure import Figure

        top = significant.nlargest(_MOST_PLOTS, _STRENGTH)
        quantiles = plain_text(self.run.table("by_genotype"))
        keys = [name for name in ("response_id", "cell_type") if name in top]
        n_rows = math.ceil(len(top) / _PLOTS_A_ROW)
        height = _ROW_INCHES * n_rows
        figure = Figure((_WIDTH_INCHES, height), dpi=100)
        # The labels need the same inches however many rows there are, but margins are given as shares.
        figure.subplots_adjust(bottom=_INCHES_BELOW / height, top=1 - _INCHES_ABOVE / height, **_SPACING)
        for place, (_, gene) in enumerate(top.iterrows(), start=1):
            ax = figure.add_subplot(n_rows, _PLOTS_A_ROW, place)
            is_of_gene = (quantiles[keys] == gene[keys]).all(axis=1)
            _draw_boxes(ax, gene, quantiles[is_of_gene])
            ax.set_ylabel("Residual" if self._settings["family"] == "gaussian" else "Count over its null mean")
        return ax


def _tally(genes: pd.DataFrame, level: str) -> str:
    """The summary's line on one cell type."""
    statuses = genes["status"].value_counts()
    found = f"{genes['significant'].sum():,} of {statuses.get('ok', 0):,} genes have a QTL {level}"
    line = f"{found}, with {genes['n_signals'].sum():,} signals; {genes['n_variants'].sum():,} pairs tested."
    untested = [f"{statuses[status]:,} {why}" for status, why in _UNTESTED.items() if status in statuses]
    return f"{line} Genes not tested: {', '.join(untested)}." if untested else line


def _draw_boxes(ax: Any, gene: pd.Series, quantiles: pd.DataFrame) -> None:
    """A box for each genotype of the gene's lead. `quantiles` are its rows of the table `by_genotype`."""
    boxes = quantiles[list(_BOX_PARTS)].rename(columns=_BOX_PARTS).to_dict("records")
    ax.bxp(boxes, quantiles["genotype"].tolist(), widths=0.5, showfliers=False)
    ax.set_xticks(quantiles["genotype"], [f"{row.genotype}\nn = {row.n:,}" for row in quantiles.itertuples()])
    title = f"{gene['gene_name']} in {gene['cell_type']}" if "cell_type" in gene else gene["gene_name"]
    ax.set_title(_plain(title), fontsize=10)
    allele, variant = gene["effect_allele"][:_LONGEST_ALLELE], gene["id"][:_LONGEST_ID]
    ax.set_xlabel(_plain(f"Copies of {allele} at\n{variant}"), fontsize=9)
    ax.spines[["top", "right"]].set_visible(False)
