"""The paper's CRISPR simulation: calibration, power, agreement with dCRT and time, for four tests at n = 5,000."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt as ps
from pyspacrt.models.fitters import Dataset
from pyspacrt.procedures.predictor import resample_predictor, studentise_products
from pyspacrt.procedures.response import EfficientScore
from pyspacrt.tails.approximate.monte_carlo import count_beyond
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.options import TailOptions
from validation.harness import Study, binomial_band

LEVEL, RESAMPLES = 0.005, 10_000
KEYS = ["alpha_x", "alpha_y", "dispersion", "rho"]
METHODS: dict[str, Any] = {
    "spaCRT": partial(ps.spacrt, tail="saddlepoint"),
    "dCRT": ps.dcrt,
    "GCM": ps.gcm,
    "score": ps.score_test,
}
SIDES = {"left": "less", "right": "greater"}
SETTINGS = list(
    dict.fromkeys(
        [(x, -5, 1, 0) for x in range(-6, -1)]
        + [(-3, -5, 1, rho) for rho in (-4, -3, -2, -1, 0.5, 1, 1.5, 2)]
        + [(-5, y, 1, rho) for y in range(-6, -1) for rho in (0, -2, 1)]
        + [(-3, -5, eta, rho) for eta in (0.1, 20) for rho in (0, -2, 1)]
        + [(-5, -2, eta, 0) for eta in (0.1, 20)]
    )
)


def _data_sets(place: int, first: int, count: int, with_dcrt: int) -> pd.DataFrame:
    """The four tests share one pair of fits, as in the paper."""
    setting, rows = dict(zip(KEYS, SETTINGS[place], strict=True)), []
    for number in range(first, first + count):
        rng = np.random.default_rng([3, place, number])
        data = Dataset(*ps.simulate.crispr(5000, **setting, rng=rng))
        fit_x, fit_y = (
            data.fit(variable, "", family, "glm", None, "two_step")
            for variable, family in (("x", "binomial"), ("y", "negative_binomial"))
        )
        a = data.y - fit_y.mean
        score = EfficientScore(data.design, data.y, fit_y)
        row = setting | {"data_set": number}
        for side, alternative in SIDES.items():
            result = resample_predictor(data.x, fit_x, a, TailOptions(alternative, tail="saddlepoint"))
            row |= {f"spaCRT_{side}": result.pvalue, "fell_back": result.status != "ok"}
            row[f"GCM_{side}"] = studentise_products(data.x, fit_x, a, TailOptions(alternative)).pvalue
            row[f"score_{side}"] = score.test(data.x, TailOptions(alternative, tail="normal")).pvalue
        if number < with_dcrt:
            total = WeightedSum(fit_x.law(), a)
            above, below = count_beyond(
                total, result.statistic / total.unit, result.statistic / total.unit, RESAMPLES, rng
            )
            row |= {"dCRT_left": (1 + below) / (1 + RESAMPLES), "dCRT_right": (1 + above) / (1 + RESAMPLES)}
        rows.append(row)
    return pd.DataFrame(rows)


def _times(repeats: int) -> dict[str, float]:
    data = [ps.simulate.crispr(alpha_x=x, rng=[4, k]) for x in range(-6, -1) for k in range(repeats)]
    times = {}
    for name, test in METHODS.items():
        test(*data[-1])
        started = time.perf_counter()
        for sample in data:
            test(*sample)
        times[name] = 1e3 * (time.perf_counter() - started) / len(data)
    return times


def _slice(table: pd.DataFrame, **fixed: float) -> pd.DataFrame:
    return table[(table[list(fixed)] == pd.Series(fixed)).all(axis=1)]


def run(study: Study) -> None:
    count, with_dcrt = study.size(10_000, 150), study.size(1000, 5)
    step = min(count, 1000)
    tasks = [(place, first, step, with_dcrt) for place in range(len(SETTINGS)) for first in range(0, count, step)]
    table = pd.concat(study.in_parallel(_data_sets, tasks), ignore_index=True)
    study.rows(table)
    columns = [f"{method}_{side}" for method in METHODS for side in SIDES]
    rates = (
        (table[columns] <= LEVEL)
        .where(table[columns].notna())
        .astype(float)
        .join(table[KEYS])
        .groupby(KEYS)
        .mean()
        .reset_index()
    )
    null, times = _slice(rates, rho=0), _times(study.size(20, 2))
    study.note(
        f"{count:,} data sets in each of {len(SETTINGS)} settings; dCRT on the first {with_dcrt:,}, "
        f"with {RESAMPLES:,} resamples."
    )
    study.note(f"The saddlepoint fell back to the exact tail in {table['fell_back'].mean():.2%} of data sets.")
    study.show(f"Type-I error at {LEVEL}", null.drop(columns="rho"))
    study.show("Power at (-3, -5)", _slice(rates, alpha_x=-3, alpha_y=-5, dispersion=1).drop(columns=KEYS[:3]))
    study.show("Mean milliseconds a test", pd.DataFrame([times]))
    ceiling = binomial_band(count, LEVEL, 2 * len(null))[1]
    study.check("spaCRT's largest Type-I error", null[["spaCRT_left", "spaCRT_right"]].max(axis=None), high=ceiling)
    for liberal in ("GCM_left", "score_right"):
        study.check(
            f"{liberal}: Type-I error over all null settings",
            null[liberal].mean(),
            low=binomial_band(count * len(null), LEVEL, 2)[1],
        )
    _main_figure(study, table, rates, times)
    _sensitivity_figure(study, rates, count)
    _discrepancy_figure(study, table)


def _curves(ax: Any, rates: pd.DataFrame, across: str, side: str, title: str, band: int = 0) -> None:
    for method in METHODS:
        ax.plot(rates[across], rates[f"{method}_{side}"].clip(5e-5 if band else 0), "o-", markersize=4, label=method)
    ax.set(
        xlabel=across,
        title=f"{title}, {side}",
        xscale="log" if across == "dispersion" else "linear",
        yscale="log" if band else "linear",
    )
    if band:
        ax.axhspan(*binomial_band(band, LEVEL, 1), color="0.88", zorder=0)


def _main_figure(study: Study, table: pd.DataFrame, rates: pd.DataFrame, times: dict[str, float]) -> None:
    axes, save = study.figure("crispr", 2, 4)
    base = _slice(table, alpha_x=-3, alpha_y=-5, dispersion=1)
    null, shifted = _slice(base, rho=0), _slice(base, rho=1)
    for k, side in enumerate(SIDES):
        for method in METHODS:
            ps.plots.qq(
                pd.DataFrame({"neg_log_10_p_value": -np.log10(null[f"{method}_{side}"])}), axes[0, k], label=method
            )
        axes[0, k].set_title(f"Null p-values, {side}")
        _curves(
            axes[0, 2 + k], _slice(rates, alpha_y=-5, dispersion=1, rho=0), "alpha_x", side, "Type-I error", len(null)
        )
        power = _slice(rates, alpha_x=-3, alpha_y=-5, dispersion=1)
        _curves(axes[1, k], power[power["rho"] * (2 * k - 1) >= 0], "rho", side, "Power")
    axes[1, 2].loglog(shifted["dCRT_right"], shifted["spaCRT_right"], ".", [1e-4, 1], [1e-4, 1], "k--")
    axes[1, 2].set(xlabel="dCRT p-value", ylabel="spaCRT p-value", title="Right tails at rho = 1")
    axes[1, 3].bar_label(
        axes[1, 3].bar(list(times), list(times.values()), log=True, color=["C0", "C1", "C2", "C3"]), fmt="%.2g"
    )
    axes[1, 3].set(title="Mean milliseconds a test", ylim=(min(times.values()) / 3, 2 * max(times.values())))
    save()


def _sensitivity_figure(study: Study, rates: pd.DataFrame, count: int) -> None:
    axes, save = study.figure("crispr_sensitivity", 2, 4)
    sweeps = {"alpha_y": _slice(rates, alpha_x=-5, dispersion=1), "dispersion": _slice(rates, alpha_x=-3, alpha_y=-5)}
    for column, (across, (side, rho)) in enumerate(
        (across, effect) for across in sweeps for effect in (("left", -2), ("right", 1))
    ):
        _curves(axes[0, column], _slice(sweeps[across], rho=0), across, side, "Type-I error", count)
        _curves(axes[1, column], _slice(sweeps[across], rho=rho), across, side, "Power")
    axes[1, 0].legend(frameon=False)
    save()


def _discrepancy_figure(study: Study, table: pd.DataFrame) -> None:
    axes, save = study.figure("crispr_discrepancy", 2, 4)
    sweeps = {
        "alpha_x": _slice(table, alpha_y=-5, dispersion=1, rho=0),
        "rho": _slice(table, alpha_x=-3, alpha_y=-5, dispersion=1),
        "alpha_y": _slice(table, alpha_x=-5, dispersion=1, rho=0),
        "dispersion": _slice(table, alpha_x=-5, alpha_y=-2, rho=0),
    }
    for row, side in zip(axes, SIDES, strict=True):
        for ax, (across, part) in zip(row, sweeps.items(), strict=True):
            part = part[
                (part[f"dCRT_{side}"] >= (1e-3 if across == "rho" else 0))
                & (part["rho"] * (1 if side == "right" else -1) >= 0)
            ]
            gaps = dict(
                list((part[f"spaCRT_{side}"] / part[f"dCRT_{side}"] - 1).abs().clip(1e-5).groupby(part[across]))
            )
            ax.boxplot(list(gaps.values()), showfliers=False)
            ax.set(
                xticklabels=[f"{value:g}" for value in gaps],
                yscale="log",
                xlabel=across,
                title=f"|spaCRT / dCRT - 1|, {side}",
            )
    save()
