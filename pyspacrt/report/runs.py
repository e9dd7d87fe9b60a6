"""The report of a finished screen or GWAS, and its few lines for the terminal."""

import math
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt.io.results import atomic, read_table
from pyspacrt.io.text import existing
from pyspacrt.report import page, plots
from pyspacrt.report.canvas import Canvas
from pyspacrt.report.digest import Digest, digest
from pyspacrt.scan.folder import RunFolder
from pyspacrt.tails.result import format_pvalue

_PAIR_COLUMNS = [
    "response_id",
    "grna_target",
    "n_trt",
    "fold_change",
    "se_fold_change",
    "p_value",
    "q_value",
    "tail",
    "error_scale",
]
_VARIANT_COLUMNS = [
    "id",
    "chromosome",
    "base_pair_location",
    "effect_allele",
    "minor_allele_count",
    "beta",
    "standard_error",
    "p_value",
]


def write_report(folder: RunFolder, with_page: bool = True) -> list[str]:
    """Write report.html (and a GWAS's plots). Returns the summary lines."""
    manifest = folder.manifest
    report = _ScreenReport(folder) if manifest["kind"] == "screen" else _GwasReport(folder)
    lines = report.lines()
    if with_page:
        settings = {name: value for name, value in manifest["settings"].items() if value not in (None, [])}
        body = [
            *(page.paragraph(line, line.startswith("Warning")) for line in lines),
            *report.sections(),
            page.heading("Settings and versions"),
            page.fields({"inputs": ", ".join(manifest["input_names"]), **settings}, ("Setting", "Value")),
            page.fields(manifest.get("versions", {}), ("Package", "Version")),
        ]
        with atomic(folder.output("report.html")) as stream:
            stream.write(page.page(f"pyspacrt {manifest['kind']} report", body))
    return lines


def _table_path(folder: RunFolder, name: str) -> Path:
    return existing(folder.path / f"{name}.{folder.manifest['settings']['format']}")


def _figure(ax: Any, description: str) -> str:
    return page.image(page.png(ax.figure), description)


def _top(rows: pd.DataFrame, columns: list[str]) -> str:
    rows = rows.dropna(subset="p_value").head(25)
    return page.table(
        rows.assign(p_value=[format_pvalue(-x * math.log(10)) for x in rows["neg_log_10_p_value"]])[columns]
    )


class _ScreenReport:
    def __init__(self, folder: RunFolder) -> None:
        self.folder, self.summary = folder, folder.manifest["summary"]
        self.tables = {
            table["name"]: digest(read_table(_table_path(folder, table["name"]))) for table in folder.manifest["tables"]
        }

    def lines(self) -> list[str]:
        summary, results = self.summary, self.tables["results"]
        removed = "; ".join(f"{reason}: {count:,}" for reason, count in summary["cells_removed"])
        lines = [
            f"Cells: {summary['cells_used']:,} of {summary['cells']:,} used"
            + (f" (removed for {removed})." if removed else "."),
            f"Covariates: {', '.join(summary['covariates']) or 'none'}. "
            f"Cells with a guide: {sum(summary['guides_per_cell'][1:]):,}.",
            f"Pairs: {results.total:,} ({results.status_line()}); "
            f"{results.significant:,} significant at FDR {self.folder.manifest['settings']['fdr']:g}.",
        ]
        if dominant := summary.get("genes_outside_depth"):
            lines.append(
                f"Left out of the depth covariate, since they hold much of some cells' UMIs: {', '.join(dominant)}."
            )
        if power := self.tables.get("power"):
            lines.append(f"Positive controls: {power.significant:,} of {power.total:,} found.")
        return lines + self._calibration_lines()

    def _calibration_lines(self) -> list[str]:
        null = self.tables.get("calibration")
        if not null:
            return [
                "Calibration was not checked: it needs non-targeting guides (two or more against non-targeting cells)."
            ]
        rows = null.rows.dropna(subset="p_value")
        tested, small = rows["weight"].sum(), rows["weight"][rows["p_value"] < 0.01].sum()
        lines = [
            f"Negative controls: {null.significant:,} false discoveries in {tested:,.0f} pairs; "
            f"{small / max(tested, 1):.1%} have p < 0.01."
        ]
        if null.significant >= 3 or small > max(0.02 * tested, 0.01 * tested + 4 * math.sqrt(0.01 * tested)):
            lines.append(
                "Warning: calibration is bad. Negative controls give too many small p-values, so some discoveries "
                "are likely false. At low MOI, compare with non-targeting cells (--moi low). Otherwise look for "
                "a missing covariate (batch, guide load), or a non-targeting guide that has an effect."
            )
        return lines

    def sections(self) -> list[str]:
        summary = self.summary
        symbols = pd.concat(read_table(existing(self.folder.path / "genes.tsv"))).set_index("response_id")["gene_name"]
        rows = {name: table.rows for name, table in self.tables.items()}
        rows = {
            name: own.assign(response_id=own["response_id"].map(symbols).fillna(own["response_id"]))
            for name, own in rows.items()
        }
        counts = {
            name.replace("_", " "): summary[name]
            for name in ("cells", "cells_used", "control_cells", "genes", "guides", "non_targeting_guides", "targets")
            if summary[name] is not None
        }
        counts |= {f"cells removed: {reason}": count for reason, count in summary["cells_removed"]}
        counts |= {
            "pairs removed: too few expressing cells": self.tables["results"].statuses["filtered"],
            "covariates": ", ".join(summary["covariates"]),
        }
        body = [page.heading("Quality control"), page.fields(counts, ("What", "Count"))]
        body += [_figure(ax, "Cell quality") for ax in plots.cell_quality(summary)]
        if "calibration" in rows:
            body += [
                page.heading("Negative controls"),
                _figure(plots.qq(rows["calibration"]), "Negative-control QQ plot"),
            ]
        if "power" in rows:
            body += [
                page.heading("Positive controls"),
                _figure(plots.positive_controls(rows["power"]), "Positive controls"),
                _top(rows["power"], _PAIR_COLUMNS),
            ]
        body += [page.heading("Discoveries"), _figure(plots.volcano(rows["results"]), "Volcano plot")]
        return [*body, page.heading("Top hits", 3), _top(rows["results"], _PAIR_COLUMNS)]


class _GwasReport:
    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self.traits: dict[str, Digest] = {}
        for frame in read_table(_table_path(folder, "results")):
            for trait, part in frame[
                ["trait", "status", "neg_log_10_p_value", "effect_allele_frequency", *_VARIANT_COLUMNS]
            ].groupby("trait", sort=False):
                self.traits.setdefault(trait, Digest()).add(part)

    def lines(self) -> list[str]:
        lines = list(self.folder.manifest["summary"]["notes"])
        for trait, table in self.traits.items():
            rows = table.rows
            hits = rows["weight"][rows["p_value"] < 5e-8].sum()
            lines.append(
                f"{trait}: {table.total:,} variants ({table.status_line()}); {hits:,.0f} with p < 5e-8; "
                f"inflation factor {plots.inflation(rows):.3f}."
            )
        return lines

    def sections(self) -> list[str]:
        body, labels = [], set()
        for number, (trait, table) in enumerate(self.traits.items(), 1):
            rows, label = table.rows, re.sub(r"[^A-Za-z0-9_-]", "_", trait)[:80]
            label = f"{label}-{number}" if label.casefold() in labels else label
            labels.add(label.casefold())
            body.append(page.heading(trait))
            for name, draw, size in (("manhattan", plots.manhattan, (1100, 400)), ("qq", plots.qq, (570, 460))):
                picture = draw(rows, Canvas(*size)).png()
                with atomic(self.folder.output(f"{name}_{label}.png")) as stream:
                    stream.write(picture)
                body.append(page.image(picture, f"{name} plot of {trait}"))
            body.append(_top(rows, _VARIANT_COLUMNS))
        return body
