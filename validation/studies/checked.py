"""The default tail against the exact one, through every route; and the compiled routes against the plain engine."""

from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from pyspacrt.gwas.scoring import projected_scorer as projected
from pyspacrt.tails.engine import evaluate
from validation.harness import Study
from validation.rungs import counted, plain_engine, with_summaries
from validation.simulators.hard_cases import SOURCES

ALTERNATIVES = ("two-sided", "less", "greater")
LEVEL = 0.01
_RESIDUAL_LAWS = ("gaussian", "survival")
"""Their exact tail is the compiled inversion too, on everyone. So they are also compared with real resampling."""
_SLOW_WHEN_PLAIN = (*_RESIDUAL_LAWS, "mixed_model")
_SCREENS = ("sparse_screen", "shared_fits", "batched_screen", "barely_detected", "stray_cells")
_CONDITIONED_ERROR = 0.05
_DATA_SETS = {"sparse_screen": 120, "small_cohort": 120, "fifty_cases": 100, "batched_screen": 20}
"""The others have 40. Each source then has about a thousand small p-values."""


def _draw(source: str, number: int) -> Any:
    return SOURCES[source](np.random.default_rng([12, list(SOURCES).index(source), number]))


def _compare(source: str, number: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    scan = _draw(source, number)
    options = {"alternative": ALTERNATIVES[max(number % 4 - 1, 0)], "threads": 1}
    with counted() as counts, with_summaries():
        tables = {"checked": scan(**options, tail="checked")}
    tables["saddlepoint"] = scan(**options, tail="saddlepoint")
    if source not in _SLOW_WHEN_PLAIN or number % 5 == 0:
        with plain_engine(), with_summaries(False):
            tables["plain"] = scan(**options, tail="checked")
    with plain_engine(for_every_test=True):
        tables["exact"] = scan(**options, tail="exact")
    logs = {tail: -np.log(10) * table["neg_log_10_p_value"] for tail, table in tables.items()}
    frame = pd.DataFrame({"source": source, "data_set": number, "used": tables["checked"]["tail"], **logs})
    return frame, {"source": source, **counts}


def _against_resampling(source: str, draws: int) -> pd.DataFrame:
    """One data set's upper tails from 0.002 to 0.01, where the residuals are redrawn. All share one set of draws."""
    scan, sums = _draw(source, 1000), []

    def noting(total: Any, s: float, *others: Any, **named: Any) -> Any:
        sums.append((total, s))
        return evaluate(total, s, *others, **named)

    default = scan(alternative="greater", threads=1)
    with plain_engine(for_every_test=True), mock.patch.object(projected, "evaluate", noting):
        scan(alternative="greater", threads=1)
    p_values = default["p_value"][default["status"] != "degenerate"].to_numpy()
    law = sums[int(np.argmin(default["minor_allele_count"]))][0].law
    chosen = [k for k, (total, _) in enumerate(sums) if total.law is law and 0.002 < p_values[k] < LEVEL]
    weights = np.array([sums[k][0].weights * sums[k][0].unit for k in chosen])
    cutoffs = np.array([sums[k][1] for k in chosen]) + weights @ np.broadcast_to(law.mean, weights.shape[1])
    rng = np.random.default_rng(13)
    beyond = sum((law._draw((100, weights.shape[1]), rng) @ weights.T >= cutoffs).sum(0) for _ in range(draws // 100))
    return pd.DataFrame({"source": source, "expected": draws * p_values[chosen], "found": beyond})


def _judge(study: Study, source: str, part: pd.DataFrame) -> dict[str, Any]:
    row: dict[str, Any] = {"source": source, "tests": len(part), "took_exact": (part["used"] == "exact").mean()}
    for tail in ("checked", "saddlepoint"):
        small = part[(part[[tail, "exact"]] < np.log(LEVEL)).any(axis=1)]
        gap = (small[tail] - small["exact"]).where(small[tail] != small["exact"], 0)
        row |= {f"{tail}_small": len(small), f"{tail}_within_10%": (np.abs(np.expm1(gap)) <= 0.1).mean()}
        row[f"{tail}_worst"] = np.exp(gap.abs().max())
    study.check(
        f"{source}: share of {row['checked_small']:,} small p-values within 10%", row["checked_within_10%"], 0.998
    )
    study.check(f"{source}: worst factor", row["checked_worst"], high=2)
    if not study.quick:  # One data set may have no test that needs the check.
        study.check(f"{source}: the same share without the check", row["saddlepoint_within_10%"], high=0.99)
    gaps = (part["checked"] - part["plain"]).abs()
    if source in _SCREENS:  # A pair that is conditioned on its decisive terms may be near the exact tail instead.
        gaps = gaps.mask((np.expm1(gaps) > 0.01) & ((part["checked"] - part["exact"]).abs() <= _CONDITIONED_ERROR))
        is_bounded = part["used"] == "bounded"
        study.check(f"{source}: share of bounded tails", is_bounded.mean(), high=0.01)
        gaps = gaps.mask(is_bounded & (part[["checked", "exact"]].min(axis=1) > np.log(4 * LEVEL)))
    row["from_plain"] = np.expm1(gaps.max())
    study.check(f"{source}: largest gap from the plain engine", row["from_plain"], high=0.01)
    return row


def run(study: Study) -> None:
    sources = study.options["scenario"] or list(SOURCES)
    tasks = [(source, k) for source in sources for k in range(study.size(_DATA_SETS.get(source, 40), 1))]
    frames, counts = zip(*study.in_parallel(_compare, tasks), strict=True)
    table = pd.concat(frames)
    study.rows(table[(table[["checked", "saddlepoint", "exact"]] < np.log(LEVEL)).any(axis=1)])
    rows = [_judge(study, str(source), part) for source, part in table.groupby("source", sort=False)]
    study.check("least share within 10% without the check", min(r["saddlepoint_within_10%"] for r in rows), high=0.99)
    study.show("P-values that either tail puts under 0.01", pd.DataFrame(rows))
    study.show("Tests on each rung", pd.DataFrame(counts).groupby("source", sort=False).sum().astype(int).reset_index())
    if tasks := [(source, study.size(400_000, 10_000)) for source in sources if source in _RESIDUAL_LAWS]:
        for resampled in study.in_parallel(_against_resampling, tasks):
            expected, found = resampled["expected"], resampled["found"]
            excess = ((found - expected).abs() / (0.1 * expected + 4 * np.sqrt(expected))).max()
            study.check(f"{resampled['source'][0]}: gap from resampling, over 10% plus its noise", excess, high=1)
            study.show(f"{resampled['source'][0]}: resamples beyond the observed sum", resampled.drop(columns="source"))
