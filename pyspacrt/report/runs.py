"""What the reports of screens and of GWAS share."""

import math
from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from pyspacrt.report import page
from pyspacrt.scan.stored import StoredRun
from pyspacrt.tails.result import format_pvalue


class Report(ABC):
    def __init__(self, run: StoredRun) -> None:
        self.run = run
        self.summary = run.manifest["summary"]

    @abstractmethod
    def lines(self) -> list[str]:
        """The summary, for a terminal."""

    @abstractmethod
    def top_hits(self) -> str:
        """A short table, for a notebook."""

    @abstractmethod
    def _sections(self, pictures: dict[str, bytes]) -> list[str]: ...

    def _opening(self) -> list[str]:
        """What comes before the summary."""
        return []

    def page(self, pictures: dict[str, bytes]) -> bytes:
        """Plots that deserve a file of their own are also put in `pictures`."""
        manifest = self.run.manifest
        settings = {name: value for name, value in manifest["settings"].items() if value not in (None, [], ())}
        lines = self.lines() + [f"Warning: {text}" for text in self.summary.get("warnings", ())]
        body = [
            *self._opening(),
            *(page.paragraph(line, line.startswith("Warning")) for line in lines),
            *self._sections(pictures),
            page.heading("Settings and versions"),
            page.fields({"inputs": ", ".join(manifest["input_names"]), **settings}, ("Setting", "Value")),
            page.fields(manifest.get("versions", {}), ("Package", "Version")),
        ]
        return page.page(f"pyspacrt {manifest['kind']} report", body)


def top_table(rows: pd.DataFrame, columns: list[str], count: int = 25, headings: dict[str, str] | None = None) -> str:
    rows = rows.iloc[np.flatnonzero(rows["p_value"].notna())[:count]]
    shown = [format_pvalue(-strength * math.log(10)) for strength in rows["neg_log_10_p_value"]]
    return page.table(rows.assign(p_value=shown)[columns].rename(columns=headings or {}))
