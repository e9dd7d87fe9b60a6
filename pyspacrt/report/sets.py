"""The report of set tests."""

import pandas as pd

from pyspacrt.report import page, plots
from pyspacrt.report.digest import Digest
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import StoredRun

_COLUMNS = ["set", "test", "mask", "domain", "max_maf", "n_variants", "n_carriers", "beta", "p_value", "set_p_value"]
_EXOME_WIDE = 2.5e-6


class SetsReport(Report):
    def __init__(self, run: StoredRun) -> None:
        super().__init__(run)
        self._traits: dict[str, Digest] = {}
        self._columns = _COLUMNS
        left_out = []
        for frame in run.chunks("results"):
            if "left_out" in frame:
                is_follow_up = (frame["left_out"].notna() & (frame["left_out"] != "")).to_numpy()
                left_out.append(plain_text(frame[is_follow_up]))
                frame = frame[~is_follow_up]
            self._columns = [name for name in _COLUMNS if name in frame]
            for trait, part in frame.groupby("trait", sort=False, observed=True):
                self._traits.setdefault(trait, Digest()).add(part)
        self._followed_up = _most_needed(pd.concat(left_out)) if left_out else pd.DataFrame()

    def lines(self) -> list[str]:
        lines = list(self.summary["notes"])
        for trait, table in self._traits.items():
            # Release 0.2.0 stored no p-value for a whole set.
            found = table.rows["set"][table.rows.get("set_p_value", table.rows["p_value"]) < _EXOME_WIDE].nunique()
            lines.append(f"{trait}: {table.total:,} tests ({table.status_line()}); sets with a p < 2.5e-6: {found:,}.")
        if len(self._followed_up):
            lines.append(f"Sets that were tested again without each variant: {len(self._followed_up):,}.")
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
        if len(self._followed_up):
            headings = {"left_out": "variant", "p_value": "p-value without it"}
            columns = ["trait", "set", "mask", "max_maf", "test", "set_p_value", *headings]
            body.append(page.heading("Leaving one variant out"))
            body.append(page.paragraph("For each set, the variant without which its strongest mask is weakest."))
            body.append(top_table(self._followed_up, columns, 200, headings))
        return body


def _most_needed(rows: pd.DataFrame) -> pd.DataFrame:
    """Of the rows that leave a variant out, each set's weakest; by its test `cauchy`, if it has that."""
    if (rows["test"] == "cauchy").any():
        rows = rows[rows["test"] == "cauchy"]
    # A mask that has no other variant has no p-value.
    rows = rows.fillna({"p_value": 1.0, "neg_log_10_p_value": 0.0}).sort_values("neg_log_10_p_value", kind="stable")
    return rows.drop_duplicates(["trait", "set"]).sort_values("set_neg_log_10_p_value", ascending=False)
