"""The twelve genetics methods: Type-I error at 1e-3 beside a naive test, a planted effect, and Monte Carlo draws."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps
from validation.harness import Study, binomial_band
from validation.scenarios import SCENARIOS, Arguments

LEVEL = 1e-3
_FURTHEST = stats.norm.isf(0.025 / 24)
_COMMON: dict[str, Any] = {"firth_below": 0, "threads": 1}


def _draw(method: str, number: int, count: int, effect: float, folder: str) -> tuple[Arguments, Arguments]:
    rng = np.random.default_rng([9, list(SCENARIOS).index(method), number, int(effect > 0)])
    own, naive = SCENARIOS[method](rng, count, effect, Path(folder))
    return own | {"method": method} | _COMMON, naive | _COMMON


def _null(method: str, numbers: range, count: int) -> pd.DataFrame:
    tables = []
    with tempfile.TemporaryDirectory() as folder:
        for number in numbers:
            own, naive = (ps.run_gwas(**arguments) for arguments in _draw(method, number, count, 0, folder))
            test = method + own["trait"].str.extract(r"(:.*)")[0].fillna("")
            tables.append(
                pd.DataFrame(
                    {
                        "test": test,
                        "data_set": number,
                        "method": own["p_value"],
                        "naive": naive["p_value"],
                    }
                )
            )
    return pd.concat(tables)


def _planted_and_drawn(method: str, resamples: int) -> tuple[float, float]:
    """The planted variant's p-value, and the saddlepoint's largest distance from resampling in standard errors."""
    with tempfile.TemporaryDirectory() as folder:
        table = ps.run_gwas(**_draw(method, 0, 20, 1.0, folder)[0])
        # Variants for which a scan does use the saddlepoint, and that resampling can resolve.
        arguments = _draw(method, 0, 200, 0, folder)[0]
        null = ps.run_gwas(**arguments)
        chosen = null[(null["z"].abs() >= 2) & (null["p_value"] > 0.01)].head(2)
        # A miss is drawn afresh, ten times over: chance then fades, and a true bias grows threefold.
        for seed, draws in enumerate((resamples, 10 * resamples), 1):
            drawn = ps.run_gwas(**arguments, variants=chosen["id"], tail="monte_carlo", n_resamples=draws, rng=seed)
            p, other = chosen.merge(drawn, on=["id", "trait"])[["p_value_x", "p_value_y"]].to_numpy().T
            distance = np.max(np.abs(other - p) / np.sqrt(p * (1 - p) / draws))
            if distance <= _FURTHEST:
                break
    return table["p_value"][table["id"] == "0"].max(), distance


def run(study: Study) -> None:
    total, count = study.size(100_000, 4000), 2000
    tasks = [
        (method, range(k, k + 1), count) for method in SCENARIOS if method != "spage" for k in range(total // count)
    ]
    # SPAGE's variants must each affect the trait, so a data set has few of them.
    tasks += [("spage", range(k, k + 50), 20) for k in range(0, total // 20, 50)]
    tests = pd.concat(study.in_parallel(_null, tasks))
    rejected = (tests[["method", "naive"]] < LEVEL).assign(tests=1)
    study.rows(rejected.groupby([tests["test"], tests["data_set"]]).sum().reset_index())
    rates = rejected.groupby(tests["test"], sort=False).mean()
    low, high = binomial_band(total, LEVEL, len(rates))
    for test, rate in rates.iterrows():
        study.check(f"{test}: Type-I error", rate["method"], low, high)
        if not study.quick:  # The quick form has too few tests to show a mild excess.
            study.check(f"{test}: the naive test's", rate["naive"], low=high)
    resamples = study.size(20_000, 1000)
    others = study.in_parallel(_planted_and_drawn, [(method, resamples) for method in SCENARIOS])
    for method, (planted, distance) in zip(SCENARIOS, others, strict=True):
        study.check(f"{method}: the planted variant's p-value", planted, high=5e-8)
        study.check(f"{method}: standard errors from {resamples:,} or more draws", distance, high=_FURTHEST)
    axes, save = study.figure("genetics", math.ceil(len(rates) / 4), 4)
    for ax, (test, part) in zip(axes.flat, tests.groupby("test", sort=False), strict=False):
        for column in ("method", "naive"):
            ps.plots.qq(
                pd.DataFrame({"neg_log_10_p_value": -np.log10(part[column].clip(1e-12).to_numpy())}),
                ax,
                label=test if column == "method" else column,
            )
    for ax in axes.flat[len(rates) :]:
        ax.set_visible(False)
    save()
