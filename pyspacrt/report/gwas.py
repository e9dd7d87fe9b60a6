"""The report of a GWAS."""

import math

import pandas as pd

from pyspacrt.gwas.findings.lead_variants import DISTANCE, GENOME_WIDE, lead_variants
from pyspacrt.gwas.findings.missingness import UnevenCalls
from pyspacrt.io.results.files import file_labels
from pyspacrt.report import page, plots
from pyspacrt.report.canvas import Canvas
from pyspacrt.report.digest import Digest
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.stored import StoredRun

_MOST_LEADS = 5000
_COLUMNS = [
    "id",
    "chromosome",
    "base_pair_location",
    "effect_allele",
    "minor_allele_count",
    "beta",
    "standard_error",
    "p_value",
]


class GwasReport(Report):
    def __init__(self, run: StoredRun, more_columns: tuple[str, ...] = ()) -> None:
        super().__init__(run)
        self.traits: dict[str, Digest] = {}
        columns = ["trait", "status", "neg_log_10_p_value", "effect_allele_frequency", *_COLUMNS, *more_columns]
        sizes = self.summary.get("cases_and_controls", {})
        self._uneven_calls = UnevenCalls(sizes)
        columns += ["n_cases", "n_controls"] if sizes else []
        self._leads = lead_variants(map(self._digested, run.chunks("results", columns)))

    def _digested(self, frame: pd.DataFrame) -> pd.DataFrame:
        for trait, part in frame.groupby("trait", sort=False, observed=True):
            self.traits.setdefault(trait, Digest()).add(part)
            self._uneven_calls.add(trait, part)
        return frame

    def lines(self) -> list[str]:
        lines = list(self.summary["notes"])
        for trait, table in self.traits.items():
            sizes = self._leads["n_significant"][self._leads["trait"] == trait]
            loci = f", at {sizes.size:,} {'locus' if sizes.size == 1 else 'loci'}" if sizes.size else ""
            variants = f"{table.total:,} {'variant' if table.total == 1 else 'variants'}"
            inflation = plots.inflation(table.rows)
            inflated = "" if math.isnan(inflation) else f"; inflation factor {inflation:.3f}"
            lines.append(f"{trait}: {variants} ({table.status_line()}); {sizes.sum():,} with p < 5e-8{loci}{inflated}.")
        return lines + [f"Warning: {text}" for text in self._uneven_calls.warnings()]

    def top_hits(self) -> str:
        rows = pd.concat([table.rows.head(10) for table in self.traits.values()])
        return top_table(rows.sort_values("neg_log_10_p_value", ascending=False), ["trait", *_COLUMNS], 10)

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        body = []
        for trait, label in file_labels(self.traits).items():
            rows = self.traits[trait].rows
            leads = self._leads[self._leads["trait"] == trait]
            body.append(page.heading(trait))
            plotted = (
                ("manhattan", plots.manhattan, rows, (1100, 400)),
                ("qq", plots.qq, rows[rows["weight"] > 0], (570, 460)),
            )
            for name, draw, shown, size in plotted:
                picture = pictures[f"{name}_{label}.png"] = draw(shown, Canvas(*size)).png()
                body.append(page.image(picture, f"{name} plot of {trait}"))
            if len(leads):
                body.append(page.heading(f"Lead variants: p < {GENOME_WIDE:g}, over {DISTANCE // 1000} kb apart", 3))
                body.append(page.scrolling(top_table(leads, [*_COLUMNS, "n_significant"], _MOST_LEADS)))
            body += page.heading("Strongest variants", 3), top_table(rows, _COLUMNS)
        return body
