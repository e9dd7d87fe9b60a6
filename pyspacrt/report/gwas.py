"""The report of a GWAS."""

import re

import pandas as pd

from pyspacrt.report import page, plots
from pyspacrt.report.canvas import Canvas
from pyspacrt.report.digest import Digest
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.stored import StoredRun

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
    def __init__(self, run: StoredRun) -> None:
        super().__init__(run)
        self.traits: dict[str, Digest] = {}
        for frame in run.chunks(
            "results", ["trait", "status", "neg_log_10_p_value", "effect_allele_frequency", *_COLUMNS]
        ):
            for trait, part in frame.groupby("trait", sort=False, observed=True):
                self.traits.setdefault(trait, Digest()).add(part)

    def lines(self) -> list[str]:
        lines = list(self.summary["notes"])
        for trait, table in self.traits.items():
            rows = table.rows
            hits = rows["weight"][rows["p_value"] < 5e-8].sum()
            lines.append(
                f"{trait}: {table.total:,} variants ({table.status_line()}); {hits:,.0f} with p < 5e-8; "
                f"inflation factor {plots.inflation(rows):.3f}."
            )
        return lines

    def top_hits(self) -> str:
        rows = pd.concat([table.rows.head(10) for table in self.traits.values()])
        return top_table(rows.sort_values("neg_log_10_p_value", ascending=False), ["trait", *_COLUMNS], 10)

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        body, labels = [], set()
        for number, (trait, table) in enumerate(self.traits.items(), 1):
            rows, label = table.rows, re.sub(r"[^A-Za-z0-9_-]", "_", trait)[:80]
            label = f"{label}-{number}" if label.casefold() in labels else label
            labels.add(label.casefold())
            body.append(page.heading(trait))
            for name, draw, size in (("manhattan", plots.manhattan, (1100, 400)), ("qq", plots.qq, (570, 460))):
                picture = pictures[f"{name}_{label}.png"] = draw(rows, Canvas(*size)).png()
                body.append(page.image(picture, f"{name} plot of {trait}"))
            body.append(top_table(rows, _COLUMNS))
        return body
