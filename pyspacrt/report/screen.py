"""The report of a screen."""

import math
from functools import cached_property
from typing import Any

import pandas as pd

from pyspacrt.report import page, plots
from pyspacrt.report.digest import Digest, digest
from pyspacrt.report.hit_table import hit_table
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.fdr import CORRECTION_NAMES
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import StoredRun

_PAIR = ["response_id", "grna_target"]
_COLUMNS = [*_PAIR, "n_trt", "fold_change", "se_fold_change", "p_value", "q_value", "tail"]
_READ = [*_COLUMNS, "neg_log_10_p_value", "log_2_fold_change", "significant", "status"]
_SET_COLUMNS = [*_PAIR, "n_genes", "n_trt", "effect", "p_value", "q_value", "tail"]
_MOST_KNOCKDOWNS = 3000


class ScreenReport(Report):
    def __init__(self, run: StoredRun) -> None:
        super().__init__(run)
        columns = _READ + ["gene_fit"] * (self.summary.get("gene_fit") == "once")
        self.tables: dict[str, Digest] = {
            own["name"]: digest(run.chunks(own["name"], None if own["name"].startswith("gene_set") else columns))
            for own in run.manifest["tables"]
        }

    def lines(self) -> list[str]:
        summary = self.summary
        results = self.tables["results"]
        settings = self.run.manifest["settings"]
        removed = "; ".join(f"{reason}: {count:,}" for reason, count in summary["cells_removed"])
        controls = summary["control_cells"]
        lines = [
            f"Cells: {summary['cells_used']:,} of {summary['cells']:,} used"
            + (f" (removed for {removed})." if removed else "."),
            *summary.get("notes", ()),
            "Each target is compared with "
            f"{'all other cells' if controls is None else f'{controls:,} non-targeting cells'}.",
            f"Covariates: {', '.join(summary['covariates']) or 'none'}. "
            f"Cells with a guide: {sum(summary['guides_per_cell'][1:]):,}.",
        ]
        if dominant := summary.get("genes_outside_depth"):
            lines.append(
                f"Left out of the depth covariate, since they hold much of some cells' UMIs: {', '.join(dominant)}."
            )
        lines.append(
            f"Pairs: {results.total:,} ({results.status_line()}); "
            f"{results.significant:,} significant at {CORRECTION_NAMES[settings.get('correction', 'bh')]} "
            f"{settings['fdr']:g}."
        )
        if results.refitted:
            lines.append(f"{results.refitted:,} pairs got a fit of their own, since the control cells did not suffice.")
        if power := self.tables.get("power"):
            lines.append(f"Positive controls: {power.significant:,} of {power.total:,} found.")
        lines += self._calibration_lines("calibration", "Negative controls")
        if sets := self.tables.get("gene_sets"):
            lines.append(f"Gene sets: {sets.total:,} tests ({sets.status_line()}); {sets.significant:,} significant.")
            lines += self._calibration_lines("gene_set_calibration", "Negative controls of the gene sets")
        return list(dict.fromkeys(lines))

    def _calibration_lines(self, name: str, title: str) -> list[str]:
        null = self.tables.get(name)
        if self.run.manifest["settings"]["calibration_pairs"] == 0:
            return ["Calibration was not checked, as asked."]
        rows = null.rows.query("p_value.notna() and status != 'degenerate'") if null else pd.DataFrame()
        if null is None or rows.empty:
            return [
                "Warning: calibration was not checked, since no negative control could be tested. That needs cells "
                "with non-targeting guides (two or more such guides against non-targeting cells)."
            ]
        tested = rows["weight"].sum()
        small = rows["weight"][rows["p_value"] < 0.01].sum()
        lines = [
            f"{title}: {null.significant:,} false discoveries in {tested:,.0f} pairs; "
            f"{small / tested:.1%} have p < 0.01."
        ]
        if null.significant >= 3 or small > max(0.02 * tested, 0.01 * tested + 4 * math.sqrt(0.01 * tested)):
            cure = (
                "At low MOI, compare with non-targeting cells (--moi low). Otherwise look"
                if self.summary["control_cells"] is None
                else "Look"
            )
            lines.append(
                f"Warning: calibration is bad. {title} give too many small p-values, so some discoveries "
                f"are likely false. {cure} for a missing covariate, or a non-targeting guide that has an effect."
            )
        return lines

    @cached_property
    def _symbols(self) -> pd.Series:
        return plain_text(self.run.table("genes")).set_index("response_id")["gene_name"]

    def _named(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(response_id=rows["response_id"].map(self._symbols).fillna(rows["response_id"]))

    def top_hits(self) -> str:
        return top_table(self._named(self.tables["results"].rows), _COLUMNS, 10)

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        rows = {name: self._named(table.rows) for name, table in self.tables.items()}
        body = self._quality()
        if "calibration" in rows:
            body += [
                page.heading("Negative controls"),
                _figure(plots.qq(rows["calibration"]), "Negative-control QQ plot"),
            ]
        if "power" in rows:
            picture = _figure(plots.positive_controls(rows["power"]), "Positive controls")
            body += [page.heading("Positive controls"), picture]
        has_named_controls = "knockdown" in rows or "positive_controls" in self.run.manifest["settings"].get(
            "tables", ()
        )
        body += [top_table(rows["power"], _COLUMNS)] if has_named_controls and "power" in rows else []
        if (own_genes := rows.get("knockdown" if has_named_controls else "power")) is not None:
            body += _knockdown(own_genes)
        guides = plain_text(self.run.table("guide_effects")) if self.run.has("guide_effects") else pd.DataFrame()
        body += [page.heading("Discoveries"), _figure(plots.volcano(rows["results"]), "Volcano plot")]
        hits = self._named(self.tables["results"].rows.assign(lone_guide=lambda own: _lone_guides(own, guides)))
        body += [page.heading("Top hits", 3), hit_table(hits, self.tables["results"].total)]
        return body + (_by_guide(self._named(guides), guides) if len(guides) else []) + self._gene_sets()

    def _gene_sets(self) -> list[str]:
        if "gene_sets" not in self.tables:
            return []
        rows = self.tables["gene_sets"].rows
        ax = plots.qq(rows, label="targets")
        if null := self.tables.get("gene_set_calibration"):
            plots.qq(null.rows, ax, label="negative controls")
        table = page.scrolling(top_table(rows, _SET_COLUMNS, 500))
        return [page.heading("Gene sets"), _figure(ax, "QQ plot of the gene sets"), table]

    def _quality(self) -> list[str]:
        summary = self.summary
        names = "cells", "cells_used", "control_cells", "genes", "guides", "non_targeting_guides", "targets"
        counts = {name.replace("_", " "): summary[name] for name in names if summary[name] is not None}
        counts |= {f"cells removed: {reason}": count for reason, count in summary["cells_removed"]}
        counts["pairs removed: too few expressing cells"] = self.tables["results"].statuses["filtered"]
        pictures = [_figure(ax, "Cell quality") for ax in plots.cell_quality(summary)]
        return [page.heading("Quality control"), page.fields(counts, ("What", "Count")), *pictures]


def _figure(ax: Any, description: str) -> str:
    return page.image(page.png(ax.figure), description)


def _knockdown(rows: pd.DataFrame) -> list[str]:
    rows = rows.sort_values("fold_change")
    strong = int((rows["significant"] & (rows["fold_change"] < 0.5)).sum())
    shown = rows.assign(knockdown=[f"{1 - fold:.0%}" if fold == fold else "" for fold in rows["fold_change"]])
    columns = ["grna_target", "response_id", "n_trt", "knockdown", "fold_change", "se_fold_change", "p_value"]
    return [
        page.heading("Knockdown of each target's own gene"),
        page.paragraph(
            f"{strong:,} of {len(rows):,} lower it significantly, and by over half. "
            f"The median fold change is {rows['fold_change'].median():.2f}."
        ),
        page.scrolling(top_table(shown, columns, _MOST_KNOCKDOWNS)),
    ]


def _lone_guides(rows: pd.DataFrame, guides: pd.DataFrame) -> Any:
    if guides.empty:
        return ""
    lone = guides[guides["carries_hit"]].set_index(_PAIR)["grna_id"]
    return lone.reindex(pd.MultiIndex.from_frame(rows[_PAIR])).fillna("").to_numpy()


def _by_guide(named: pd.DataFrame, guides: pd.DataFrame) -> list[str]:
    """`guides` still has the genes' IDs, which tell apart genes that share a symbol."""
    rows = []
    for _, own in named.groupby([guides["response_id"], guides["grna_target"]], sort=False):
        folds = [
            f"{'⚑ ' * guide.carries_hit}{guide.grna_id}: {guide.fold_change:.2f} ± {guide.se_fold_change:.2f}"
            for guide in own.dropna(subset="fold_change").itertuples()
        ]
        rows.append([*own[_PAIR].iloc[0], "; ".join(folds)])
    return [
        page.heading("Each guide's own fold change", 3),
        page.paragraph(
            "⚑ marks a guide that carries the hit: the target's other guides clearly have under a third of its effect."
        ),
        page.table(pd.DataFrame(rows, columns=["gene", "target", "guides, with standard errors"])),
    ]
