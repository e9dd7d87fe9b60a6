"""What every study shares: its checks, table, figures and summary, and the page that gathers them."""

import json
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pyspacrt.report import page
from pyspacrt.scan.execute import thread_count

FORMAT_VERSION = 1


class Skipped(Exception):
    """What the study needs is absent."""


def public_data(name: str) -> Path:
    folder = Path(os.environ.get("PYSPACRT_DATA", Path(__file__).parents[2] / "shared")) / "data" / name
    if not folder.is_dir():
        raise Skipped(f"the public data set {name} was not found; set PYSPACRT_DATA")
    return folder


def binomial_band(tests: int, level: float, settings: int) -> tuple[float, float]:
    """The rejection rates that exactly calibrated tests stay within, in all `settings`, 95% of the time."""
    low, high = stats.binom.interval(1 - 0.05 / settings, tests, level)
    return low / tests, high / tests


def _start_worker() -> None:
    threadpool_limits(1)
    warnings.simplefilter("ignore", UserWarning)


class Study:
    def __init__(self, name: str, folder: Path, quick: bool, record: bool, options: dict[str, Any]) -> None:
        self.name = name
        self.folder = folder
        self.quick = quick
        self.record = record
        self.options = options
        self.versions = page.versions()
        self._summary: dict[str, Any] = {"checks": [], "notes": [], "figures": [], "tables": {}}

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def progress(self, items: Iterable[Any], total: int | None = None) -> Iterable[Any]:
        return tqdm(items, self.name, total, leave=False, mininterval=0.2 if os.isatty(2) else 30)

    def in_parallel(self, function: Callable[..., Any], tasks: Sequence[tuple]) -> list[Any]:
        with ProcessPoolExecutor(thread_count(None), multiprocessing.get_context("spawn"), _start_worker) as pool:
            return list(self.progress(pool.map(function, *zip(*tasks, strict=True)), len(tasks)))

    def check(self, what: str, value: float, low: float | None = None, high: float | None = None) -> None:
        """NaN fails."""
        passed = (low is None or value >= low) and (high is None or value <= high)
        bound = " and ".join(f"{sign} {limit:.4g}" for sign, limit in (("≥", low), ("≤", high)) if limit is not None)
        self._add_check(what, f"{value:.4g}", bound, "passed" if passed else "failed")

    def skip(self, what: str, why: object) -> None:
        self._add_check(what, "", str(why), "skipped")

    def _add_check(self, *cells: str) -> None:
        self._summary["checks"].append(dict(zip(("check", "value", "bound", "outcome"), cells, strict=True)))
        print(f"  {cells[3]:<8}{cells[0]}: {cells[1]} ({cells[2]})", flush=True)

    def note(self, text: str) -> None:
        self._summary["notes"].append(text)
        print(f"  {text}", flush=True)

    def rows(self, table: pd.DataFrame) -> None:
        """The study's table, with one row a data set."""
        table.to_csv(self.folder / "table.tsv", sep="\t", index=False, float_format="%.8g")

    def show(self, title: str, table: pd.DataFrame) -> None:
        self._summary["tables"][title] = json.loads(table.to_json(orient="split", index=False, double_precision=15))
        print(f"  {title}\n{table.to_string(index=False, float_format='{:.3g}'.format)}", flush=True)

    def figure(self, name: str, rows: int, columns: int) -> tuple[Any, Callable[[], None]]:
        """A grid of axes, and the function that saves it."""
        figure = Figure((3.9 * columns + 0.6, 3.4 * rows), dpi=90, layout="constrained")
        self._summary["figures"].append(f"{name}.png")
        return figure.subplots(rows, columns), lambda: figure.savefig(
            self.folder / f"{name}.png", metadata={"Software": None}
        )

    def conduct(self, module: Any) -> str:
        print(f"{self.name}:", flush=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "summary.json").unlink(missing_ok=True)
        started = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                module.run(self)
        except Skipped as reason:
            self.skip("the study", reason)
        outcomes = {check["outcome"] for check in self._summary["checks"]} or {"skipped"}
        status = next(outcome for outcome in ("failed", "skipped", "passed") if outcome in outcomes)
        facts = {
            "format_version": FORMAT_VERSION,
            "study": self.name,
            "about": module.__doc__.split("\n\n")[0],
            "status": status,
        }
        facts |= {"quick": self.quick, "seconds": round(time.perf_counter() - started), "versions": self.versions}
        (self.folder / "summary.json").write_text(json.dumps(facts | self._summary, indent=1))
        print(f"{self.name}: {status} in {facts['seconds']} s", flush=True)
        return status


def write_index(out: Path) -> None:
    summaries = [json.loads(file.read_text()) for file in sorted(out.glob("*/summary.json"))]
    body = [page.table(pd.DataFrame(summaries)[["study", "status", "quick", "seconds"]])]
    for summary in summaries:
        body += [
            page.heading(f"{summary['study']}: {summary['status']}"),
            page.paragraph(summary["about"], summary["status"] == "failed"),
        ]
        body += [page.table(pd.DataFrame(summary["checks"])), *map(page.paragraph, summary["notes"])]
        for title, table in summary["tables"].items():
            body += [page.heading(title, 3), page.table(pd.DataFrame(**table))]
        body += [page.image((out / summary["study"] / name).read_bytes(), name) for name in summary["figures"]]
        body.append(page.paragraph(", ".join(f"{name} {version}" for name, version in summary["versions"].items())))
    (out / "index.html").write_bytes(page.page("pyspacrt validation", body))
