"""A finished run as an object."""

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.results.files import atomic
from pyspacrt.report import page
from pyspacrt.report.runs import Report
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import RunInFolder, StoredRun

_PLAIN_ROWS = 2_000_000
"""A longer table keeps its text as categories."""


class Study(ABC):
    """A finished run. Its tables are read when first asked for."""

    _TABLES: tuple[str, ...] = ("results",)

    def __init__(self, run: StoredRun, shard: tuple[int, int] | None = None, written: Sequence[str] = ()) -> None:
        self._run = run
        self._shard = shard
        self._written = written

    @abstractmethod
    def _new_report(self) -> Report: ...

    @cached_property
    def _report(self) -> Report:
        self._require_whole()
        return self._new_report()

    def _require_whole(self) -> None:
        if self._shard:
            raise InputError(f"A shard has no tables of its own. {self.summary()}")

    def _table(self, name: str) -> pd.DataFrame:
        self._require_whole()
        frame = self._run.table(name)
        return plain_text(frame) if len(frame) <= _PLAIN_ROWS and "gene_fit" not in frame else frame

    def _stored_tables(self) -> dict[str, pd.DataFrame]:
        """The public tables, and the others that a report reads."""
        tables = {name: getattr(self, name) for name in self._TABLES}
        others = [*(table["name"] for table in self._run.manifest["tables"]), "genes"]
        return tables | {name: self._table(name) for name in others if name not in tables and self._run.has(name)}

    @cached_property
    def results(self) -> pd.DataFrame:
        """One row a test."""
        return self._table("results")

    @property
    def settings(self) -> dict[str, object]:
        """The options that the run was given."""
        return dict(self._run.manifest["settings"])

    @property
    def notes(self) -> list[str]:
        """What the run said of its inputs, such as how many samples each trait used."""
        return list(self._run.manifest["summary"].get("notes", ()))

    def summary(self) -> str:
        """A few lines on what was done and found."""
        if self._shard:
            assert isinstance(self._run, RunInFolder)
            done = f"Shard {self._shard[0]} of {self._shard[1]} is done."
            return f"{done} When all are, run: pyspacrt merge {self._run.folder.path}"
        return "\n".join(self._report.lines())

    def closing_message(self) -> str:
        """The summary, and the files that were just written."""
        if not (isinstance(self._run, RunInFolder) and self._written):
            return self.summary()
        return f"{self.summary()}\nWrote {', '.join(str(self._run.folder.path / name) for name in self._written)}."

    def report(self, path: str | Path | None = None) -> Path:
        """Write the report, as one HTML file that needs no network.

        Parameters
        ----------
        path
            Where to write it. By default, report.html in the run's folder, or without one in the current folder.

        Returns
        -------
        Path
            The file that was written.

        Examples
        --------
        >>> import pyspacrt as ps
        >>> cells = ps.simulate.perturb_seq(n_genes=20, n_targets=5, n_controls=500, rng=0)
        >>> study = ps.analyze_screen(cells.counts, cells=cells.obs, perturbation="target", covariates=["batch"])
        >>> study.report().name
        'report.html'
        """
        folder = self._run.folder if path is None and isinstance(self._run, RunInFolder) else None
        target = folder.output("report.html") if folder else Path(path or "report.html").expanduser()
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"The report cannot be written to {target}; give a file in a folder that exists.")
        pictures: dict[str, bytes] = {}
        content = self._report.page(pictures)
        outputs = {folder.output(name): picture for name, picture in pictures.items()} if folder else {}
        for file, data in (outputs | {target: content}).items():
            with atomic(file) as stream:
                stream.write(data)
        return target

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{self.summary()}"

    def _repr_html_(self) -> str:
        lines = [page.paragraph(line, line.startswith("Warning")) for line in self.summary().split("\n")]
        top = [] if self._shard else [self._report.top_hits()]
        return f"<div><b>{html.escape(type(self).__name__)}</b>{''.join(lines + top)}</div>"
