"""The reports of meta-analyses."""

from collections import Counter
from collections.abc import Mapping

import pandas as pd

from pyspacrt.meta.alleles import ALIGNMENTS
from pyspacrt.report import page, plots
from pyspacrt.report.digest import digest
from pyspacrt.report.gwas import GwasReport
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.stored import StoredRun

_PAIR_COLUMNS = [
    "response_id",
    "grna_target",
    "n_trt",
    "fold_change",
    "p_value",
    "q_value",
    "direction",
    "heterogeneity_p_value",
]


def unaligned_line(counts: Mapping[str, int]) -> str:
    """Empty if every row could be aligned."""
    listed = ", ".join(f"{counts[name]:,} {name}" for name in ALIGNMENTS[3:] if counts.get(name))
    return listed and f"Some rows could not be matched with the other studies' alleles ({listed}); see `alignment`."


class MetaReport(GwasReport):
    def __init__(self, run: StoredRun) -> None:
        self._alignments = Counter[str]()
        super().__init__(run, ("alignment",))

    def _digested(self, frame: pd.DataFrame) -> pd.DataFrame:
        self._alignments.update(frame["alignment"].value_counts().to_dict())
        return super()._digested(frame)

    def lines(self) -> list[str]:
        line = unaligned_line(self._alignments)
        *facts, headline = super().lines()
        return [*facts, *[f"Warning: {line}"] * bool(line), headline]


class ReplicatesReport(Report):
    def __init__(self, run: StoredRun) -> None:
        super().__init__(run)
        self._table = digest(run.chunks("results"))

    def lines(self) -> list[str]:
        level = self.run.manifest["tables"][0]["fdr"]
        found = f"Pairs: {self._table.total:,}; {self._table.significant:,} significant at FDR {level:g}."
        return [*self.summary["notes"], found]

    def top_hits(self) -> str:
        return top_table(self._table.rows, _PAIR_COLUMNS, 10)

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        volcano = page.image(page.png(plots.volcano(self._table.rows).figure), "Volcano plot")
        return [page.heading("Discoveries"), volcano, top_table(self._table.rows, _PAIR_COLUMNS, 100)]
