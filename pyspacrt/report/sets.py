"""The report of set tests."""

import pandas as pd

from pyspacrt.report import page, plots
from pyspacrt.report.digest import Digest
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.stored import StoredRun

_COLUMNS = ["set", "test", "mask", "domain", "max_maf", "n_variants", "n_carriers", "beta", "p_value", "set_p_value"]
_EXOME_WIDE = 2.5e-6


class SetsReport(Report):
    def __init__(self, run: StoredRun) -> None:
        super().__init__(run)
        self._traits: dict[str, Digest] = {}
        self._columns = _COLUMNS
        for frame in run.chunks("results"):
            self._columns = [name for name in _COLUMNS if name in frame]
            for trait, part in frame.groupby("trait", sort=False, observed=True):
                self._traits.setdefault(trait, Digest()).add(part)

    def lines(self) -> list[str]:
        lines = list(self.summary["notes"])
        for trait, table in self._traits.items():
            # Release 0.2.0 stored no p-value for a whole set.
            found = table.rows["set"][table.rows.get("set_p_value", table.rows["p_value"]) < _EXOME_WIDE].nunique()
            lines.append(f"{trait}: {table.total:,} tests ({table.status_line()}); sets with a p < 2.5e-6: {found:,}.")
        return lines

    def top_hits(self) -> str:
        rows = pd.concat([table.rows.head(10) for table in self._traits.values()])
        return top_table(rows.sort_values("neg_log_10_p_value", ascending=False), ["trait", *self._columns], 10)

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        body = []
        for trait, table in self._traits.items():
            ax = None
            for test, rows in table.rows.groupby("test", sort=False):
                ax = plots.qq(rows, ax, label=test)
            body += [page.heading(trait), page.image(page.png(ax.figure), f"QQ plot of {trait}") if ax else ""]
            body += [page.heading("Strongest tests", 3), top_table(table.rows, self._columns, 50)]
        return body
