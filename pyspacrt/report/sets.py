"""The report of set tests."""

import pandas as pd

from pyspacrt.report import page, plots
from pyspacrt.report.digest import Digest
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.stored import StoredRun

_COLUMNS = ["set", "test", "mask", "max_maf", "n_variants", "minor_allele_count", "beta", "p_value"]
_EXOME_WIDE = 2.5e-6


class SetsReport(Report):
    def __init__(self, run: StoredRun) -> None:
        super().__init__(run)
        self._traits: dict[str, Digest] = {}
        for frame in run.chunks("results"):
            for trait, part in frame.groupby("trait", sort=False, observed=True):
                self._traits.setdefault(trait, Digest()).add(part)

    def lines(self) -> list[str]:
        lines = list(self.summary["notes"])
        for trait, table in self._traits.items():
            found = table.rows["set"][table.rows["p_value"] < _EXOME_WIDE].nunique()
            lines.append(f"{trait}: {table.total:,} tests ({table.status_line()}); {found:,} sets have a p < 2.5e-6.")
        return lines

    def top_hits(self) -> str:
        rows = pd.concat([table.rows.head(10) for table in self._traits.values()])
        return top_table(rows.sort_values("neg_log_10_p_value", ascending=False), ["trait", *_COLUMNS], 10)

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        body = []
        for trait, table in self._traits.items():
            ax = None
            for test, rows in table.rows[table.rows["weight"] > 0].groupby("test", sort=False):
                ax = plots.qq(rows, ax, label=test)
            body += [page.heading(trait), page.image(page.png(ax.figure), f"QQ plot of {trait}") if ax else ""]
            body += [page.heading("Strongest tests", 3), top_table(table.rows, _COLUMNS, 50)]
        return body
