"""The report of a screen."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd

from pyspacrt.report import page, plots, questions, verdict
from pyspacrt.report.digest import digest
from pyspacrt.report.hit_table import hit_table
from pyspacrt.report.runs import Report, top_table
from pyspacrt.report.target_picker import TopGenes, target_picker
from pyspacrt.scan.fdr import CORRECTION_NAMES
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.shrinkage import SHRUNK
from pyspacrt.scan.stored import StoredRun
from pyspacrt.screen.inputs.pair_types import POSITIVE, types_of_family
from pyspacrt.screen.inputs.panel_depth import SMALL_PANEL
from pyspacrt.screen.preparation.survey import NARROW_MAJORITY, sweeping_changes
from pyspacrt.screen.questions.targets import own_gene_table

_PAIR = ["response_id", "grna_target"]
_COLUMNS = [*_PAIR, "n_trt", "fold_change", "se_fold_change", "p_value", "q_value", "tail"]
_READ = [*_COLUMNS, "neg_log_10_p_value", "log_2_fold_change", "significant", "status"]
_INTERVALS = ["fold_change_lower", "fold_change_upper", SHRUNK]
_SET_COLUMNS = [*_PAIR, "n_genes", "n_trt", "effect", "p_value", "q_value", "tail"]
_MOST_KNOCKDOWNS, _MOST_LEADERS = 3000, 40


class ScreenReport(Report):
    def __init__(self, run: StoredRun, targets: pd.DataFrame) -> None:
        super().__init__(run)
        self._targets = targets
        self._of_leaders: list[pd.DataFrame] = []
        """All the results of the targets that the heatmap may show."""
        self._top_genes = TopGenes(len(targets))
        self._guides = plain_text(run.table("guides")) if run.has("guides") else pd.DataFrame()
        self._lone_guide_hits = 0
        self._by_group: list[pd.DataFrame] = []
        self._positive_hits = 0
        self._isotype_hits: set[str] = set()
        names = [table["name"] for table in run.manifest["tables"]]
        self.tables = {name: digest(self._pieces(name), questions.ROWS_SAMPLED.get(name)) for name in names}

    def _pieces(self, name: str) -> Iterator[pd.DataFrame]:
        """A table is read once, so what the sections need beside its digest is gathered on the way."""
        for frame in self.run.chunks(name, self._columns_read(name)):
            if name == "results":
                self._gather_results(frame)
            elif name == "group_results":
                self._gather_groups(frame)
            yield frame

    def _columns_read(self, name: str) -> list[str] | None:
        """None stands for all. Some columns exist only under an option, or only in later releases' runs."""
        if name not in ("results", "calibration", "power", "knockdown"):
            return questions.COLUMNS_READ.get(name)
        columns = list(_READ)
        if self.summary.get("gene_fit") == "once":
            columns.append("gene_fit")
        if name == "results" and self._positive_types:
            columns.append("pair_type")
        if self.run.manifest["tables"][0].get("shrinks"):
            columns += _INTERVALS
        if self._weighs_guides:
            columns += ["best_guide", "only_one_guide"]
        return columns

    @cached_property
    def _positive_types(self) -> list[str]:
        """The values of `pair_type` that mark positive controls among the results."""
        if "pair_type" in self.run.manifest["tables"][0].get("without", ()):
            return []
        return types_of_family(self.summary.get("pair_types", ()), POSITIVE)

    @cached_property
    def _leaders(self) -> pd.Series:
        """The targets with the most hits."""
        targets = self._targets[~self._targets["is_control"]]
        return targets.nlargest(_MOST_LEADERS, "n_significant")["grna_target"]

    def _gather_results(self, frame: pd.DataFrame) -> None:
        self._of_leaders.append(plain_text(frame[frame["grna_target"].isin(self._leaders)]))
        self._top_genes.add(frame)
        hits = frame["response_id"][frame["significant"]]
        self._isotype_hits.update(hits[hits.isin(self.summary.get("isotypes", ()))])
        if self._weighs_guides:
            self._lone_guide_hits += int(frame["only_one_guide"].sum())
        if self._positive_types:
            is_positive = frame["pair_type"].isin(self._positive_types)
            self._positive_hits += int(frame["significant"][is_positive].sum())

    def _gather_groups(self, frame: pd.DataFrame) -> None:
        counted = {
            "pairs tested": frame["q_value"].notna(),
            "hits": frame["significant"],
            "pairs with too few cells": frame["status"] == "too_rare",
        }
        groups = frame["group"].astype(object)
        self._by_group.append(pd.DataFrame(counted).groupby(groups, sort=False).sum())

    @property
    def _weighs_guides(self) -> bool:
        return bool(self.run.manifest["tables"][0].get("weighs_guides"))

    @cached_property
    def _checks(self) -> dict[str, list[verdict.Calibration]]:
        return verdict.calibrations(self.tables, self._targets, self.summary)

    @cached_property
    def _findings(self) -> list[verdict.Finding]:
        doubts = self._sweeping_doubts() if self.summary.get("counts_changed_genes_by_hits") else []
        isotypes = sorted(self._isotype_hits)
        return verdict.findings(self._checks, self.tables.get("power"), isotypes, doubts, self.summary)

    def _sweeping_doubts(self) -> list[str]:
        """With samples as the units, only the hits can say how many genes a target changed."""
        hits, tested = self._targets["n_significant"], self._targets["n_tested"]
        sweeping = self._targets["grna_target"][(hits > NARROW_MAJORITY * tested) & (tested >= SMALL_PANEL)]
        return [sweeping_changes(sweeping.to_numpy())] if len(sweeping) else []

    def _design_lines(self) -> list[str]:
        """Which cells were used, what the run inferred, and what it compared and adjusted for."""
        summary = self.summary
        cells = f"Cells: {summary['cells_used']:,} of {summary['cells']:,} used"
        if removed := "; ".join(f"{reason}: {count:,}" for reason, count in summary["cells_removed"]):
            cells += f" (removed for {removed})"
        with_a_guide = sum(summary["guides_per_cell"][1:])
        controls = summary["control_cells"]
        compared_with = "all other cells" if controls is None else f"{controls:,} non-targeting cells"
        lines = [
            f"{cells}. Cells with a guide: {with_a_guide:,} of those read.",
            *summary.get("notes", ()),
            f"Each target is compared with {compared_with}.",
            f"Covariates: {', '.join(summary['covariates']) or 'none'}.",
        ]
        if dominant := summary.get("genes_outside_depth"):
            lines.append(
                f"Left out of the depth covariate, since they hold much of some cells' UMIs: {', '.join(dominant)}."
            )
        return lines

    def _pair_lines(self) -> list[str]:
        """How many pairs were tested, and how many are significant."""
        results, settings = self.tables["results"], self.run.manifest["settings"]
        threshold = f"{CORRECTION_NAMES[settings.get('correction', 'bh')]} {settings['fdr']:g}"
        line = (
            f"Pairs: {results.total:,} ({results.status_line()}); {results.significant:,} significant at {threshold}."
        )
        if self._positive_hits:
            line += f" Of those, {self._positive_hits:,} are positive controls, with q-values of their own."
        if self._weighs_guides:
            line += f" Only one guide shows {self._lone_guide_hits:,} of the hits, which may be off-target."
            line += " Groups, gene sets and interactions test each target's guides together."
        if not results.refitted:
            return [line]
        return [line, f"{results.refitted:,} pairs got a fit of their own, since the control cells did not suffice."]

    def lines(self) -> list[str]:
        """The summary, which ends with the verdict."""
        lines = self._design_lines() + self._pair_lines()
        if power := self.tables.get("power"):
            lines.append(f"Positive controls: {power.significant:,} of {power.total:,} found.")
        lines += self._calibration_lines("results", "Negative controls")
        if sets := self.tables.get("gene_sets"):
            lines.append(f"Gene sets: {sets.total:,} tests ({sets.status_line()}); {sets.significant:,} significant.")
            lines += self._calibration_lines("gene_sets", "Negative controls of the gene sets")
        lines += self._question_lines()
        lines += verdict.reasons(self._findings)
        return [*dict.fromkeys(lines), f"Verdict: {verdict.headline(self._findings)}"]

    def _question_lines(self) -> list[str]:
        real = self._targets[~self._targets["is_control"]]
        empty = int((real["status"] == "empty").sum())
        lines = [
            f"Targets: {real['significant'].sum():,} of {len(real):,} change something"
            + (f"; {empty:,} without cells." if empty else ".")
        ]
        if self._has_sibling_guides:
            lines.append(questions.guides_line(self._guides))
        titles = {
            "group_results": "Within groups",
            "group_differences": "Differences between groups",
            "group_shares": "Shifts between groups",
            "interactions": "Interactions",
        }
        for name, title in titles.items():
            if table := self.tables.get(name):
                lines.append(
                    f"{title}: {table.total:,} tests ({table.status_line()}); {table.significant:,} significant."
                )
        if "interactions" in self.tables and self.summary["moi"] == "low":
            lines.append("The cells with two targets serve the interactions, though the other tests leave them out.")
        if threshold := self.run.manifest["tables"][0].get("threshold"):
            fold = self.run.manifest["settings"]["power_at"]
            lines.append(f"The column power is the chance of finding a fold change of {fold:g} at p < {threshold:.3g}.")
        return lines

    @property
    def _has_sibling_guides(self) -> bool:
        """Whether any real target has several guides."""
        return len(self._guides) > 0 and self._guides["grna_target"][~self._guides["is_control"]].duplicated().any()

    def _calibration_lines(self, name: str, title: str) -> list[str]:
        null, *of_samples = self._checks[name]
        if self.run.manifest["settings"]["calibration_pairs"] == 0:
            return ["Calibration was not checked, as asked."]
        if not null.tested and of_samples and of_samples[0].tested:
            tested, small = of_samples[0][:2]
            return [
                f"{title}: of {tested:,} tests of a sample against its replicates, {small / tested:.1%} have p < 0.01."
            ]
        if not null.tested:
            return [
                "Warning: calibration was not checked, since no negative control could be tested. That needs cells "
                "with non-targeting guides (two or more such guides against non-targeting cells)."
            ]
        lines = [
            f"{title}: {null.discoveries:,} false discoveries in {null.tested:,.0f} pairs; "
            f"{null.small / null.tested:.1%} have p < 0.01."
        ]
        if null.is_bad:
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

    def _named(self, rows: pd.DataFrame, keeps_apart: bool = False) -> pd.DataFrame:
        """With symbols for IDs. If it `keeps_apart` the genes, those that share a symbol keep their IDs."""
        symbols = self._symbols.drop_duplicates(keep=False) if keeps_apart else self._symbols
        return rows.assign(response_id=rows["response_id"].map(symbols).fillna(rows["response_id"]))

    def top_hits(self) -> str:
        return top_table(self._named(self.tables["results"].rows), _COLUMNS, 10)

    def _opening(self) -> list[str]:
        targets = self._named(self._targets.rename(columns={"top_response_id": "response_id"}))
        leaders = self._named(pd.concat(self._of_leaders), keeps_apart=True)
        return [
            verdict.verdict_box(self._findings),
            *questions.targets_section(targets, leaders),
            *target_picker(targets[~targets["is_control"]], self._guides, self._named(self._top_genes.rows)),
            *(questions.guides_section(self._guides) if self._has_sibling_guides else ()),
            page.heading("Summary"),
        ]

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        """The page below the verdict and the targets, as pieces of HTML."""
        rows = {name: self._named(table.rows) for name, table in self.tables.items() if name != "group_shares"}
        body = self._quality() + self._controls(rows) + self._discoveries(rows["results"])
        if "group_results" in rows:
            body += self._groups(rows)
        if "group_shares" in self.tables:
            body += questions.shares_section(self.tables["group_shares"].rows)
        if "interactions" in rows:
            body += questions.interactions_section(rows["interactions"])
        return body + self._gene_sets()

    def _controls(self, rows: dict[str, pd.DataFrame]) -> list[str]:
        """The negative and positive controls, and each target's knockdown of its own gene."""
        body = []
        if "calibration" in rows:
            body.append(page.heading("Negative controls"))
            body.append(page.figure(plots.qq(rows["calibration"]), "Negative-control QQ plot"))
        own_genes = own_gene_table(self.run)
        if "power" in rows:
            body.append(page.heading("Positive controls"))
            body.append(page.figure(plots.positive_controls(rows["power"]), "Positive controls"))
            if own_genes != "power":  # Otherwise the table of knockdowns lists the same pairs.
                body.append(top_table(rows["power"], _COLUMNS))
        if own_genes:
            body += _knockdown(rows[own_genes])
        return body

    def _discoveries(self, named_rows: pd.DataFrame) -> list[str]:
        """The volcano plot, the table of hits, and the top hits guide by guide."""
        results = self.tables["results"]
        guides = plain_text(self.run.table("guide_effects")) if self.run.has("guide_effects") else pd.DataFrame()
        hits = results.rows.assign(lone_guide=_lone_guides(results.rows, guides))
        body = [
            page.heading("Discoveries"),
            page.figure(plots.volcano(named_rows), "Volcano plot"),
            page.heading("Top hits", 3),
            hit_table(self._named(hits), results.total),
        ]
        if len(guides):
            body += _by_guide(self._named(guides), guides)
        return body

    def _groups(self, rows: dict[str, pd.DataFrame]) -> list[str]:
        counts_by_group = pd.concat(self._by_group).groupby(level=0, sort=False).sum().reset_index()
        targets = self._targets
        movers = targets["grna_target"][targets["moves_groups"] & ~targets["is_control"]].tolist()
        return questions.groups_section(rows["group_results"], rows["group_differences"], counts_by_group, movers)

    def _gene_sets(self) -> list[str]:
        if "gene_sets" not in self.tables:
            return []
        rows = self.tables["gene_sets"].rows
        ax = plots.qq(rows, label="targets")
        if null := self.tables.get("gene_set_calibration"):
            plots.qq(null.rows, ax, label="negative controls")
        table = page.scrolling(top_table(rows, _SET_COLUMNS, 500))
        return [page.heading("Gene sets"), page.figure(ax, "QQ plot of the gene sets"), table]

    def _quality(self) -> list[str]:
        summary = self.summary
        names = "cells", "cells_used", "control_cells", "genes", "guides", "non_targeting_guides", "targets"
        counts = {name.replace("_", " "): summary[name] for name in names if summary[name] is not None}
        counts |= {f"cells removed: {reason}": count for reason, count in summary["cells_removed"]}
        counts["pairs removed: too few expressing cells"] = self.tables["results"].statuses["filtered"]
        pictures = [page.figure(ax, "Cell quality") for ax in plots.cell_quality(summary)]
        return [page.heading("Quality control"), page.fields(counts, ("What", "Count")), *pictures]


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
    if "only_one_guide" in rows:
        return rows["best_guide"].where(rows["only_one_guide"], "").to_numpy()
    if guides.empty:
        return ""
    lone = guides[guides["carries_hit"]].set_index(_PAIR)["grna_id"]
    return lone.reindex(pd.MultiIndex.from_frame(rows[_PAIR])).fillna("").to_numpy()


def _by_guide(named: pd.DataFrame, guides: pd.DataFrame) -> list[str]:
    """`guides` still has the genes' IDs, which tell apart genes that share a symbol."""
    rows = []
    for _, of_pair in named.groupby([guides["response_id"], guides["grna_target"]], sort=False):
        folds = [
            f"{'⚑ ' * guide.carries_hit}{guide.grna_id}: {guide.fold_change:.2f} ± {guide.se_fold_change:.2f}"
            for guide in of_pair.dropna(subset="fold_change").itertuples()
        ]
        rows.append([*of_pair[_PAIR].iloc[0], "; ".join(folds)])
    return [
        page.heading("Each guide's own fold change", 3),
        page.paragraph(
            "⚑ marks a guide that carries the hit: the target's other guides clearly have under a third of its effect."
        ),
        page.table(pd.DataFrame(rows, columns=["gene", "target", "guides, with standard errors"])),
    ]
