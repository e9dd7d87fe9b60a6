"""The genetics methods' Type-I error in each frequency band, the same with each safeguard off, and their power."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps
from validation.harness import Study
from validation.levels import LEVELS, excess, over_the_level, rejections
from validation.simulators.genotypes import BANDS
from validation.simulators.scenarios import CAUSAL, SCENARIOS, Data, Draw

CHEAP = ("binary", "gaussian", "spacox")
"""These have enough tests to be judged at 1e-5."""
DEFAULT = "none"
_EFFECT = 0.25
_NO_EFFECT_SIZES: dict[str, Any] = {"effect_size": "one_step", "firth_below": 0, "threads": 1}


def _draw(name: str, band: str, number: int, count: int, effect: float, folder: str) -> Data:
    rng = np.random.default_rng([9, list(SCENARIOS).index(name), BANDS.index(band), number, int(effect > 0)])
    return SCENARIOS[name](Draw(rng, band, count, effect, Path(folder)))


def _null(name: str, band: str, number: int, count: int, with_safeguards_off: bool) -> list[dict[str, Any]]:
    """Rejections in one data set, with no safeguard off, and perhaps with each in turn."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        data = _draw(name, band, number, count, 0, folder)
        for off, changes in {DEFAULT: {}, **(data.without if with_safeguards_off else {})}.items():
            table = ps.run_gwas(**data.arguments | _NO_EFFECT_SIZES | changes)
            for trait, p in table.groupby("trait")["p_value"]:
                test = name + (":" + trait.partition(":")[2]).rstrip(":")
                rows.append({"test": test, "band": band, "off": off, "data_set": number, **rejections(p)})
    return rows


def _power(name: str, number: int) -> dict[str, Any]:
    """The planted variants' mean chi-squared, by default and as published."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = _draw(name, "common", number, CAUSAL, _EFFECT, folder).arguments | _NO_EFFECT_SIZES
        tables = [ps.run_gwas(**arguments, published=published) for published in (False, True)]
    default, published = (stats.chi2.isf(table["p_value"].clip(1e-300), 1).mean() for table in tables)
    return {"test": name, "default": default, "published": published}


def _judge(study: Study, table: pd.DataFrame) -> None:
    checks = 3 * table.groupby(["test", "band"]).ngroups
    failing: dict[str, dict[str, list[str]]] = {}
    for (test, band), cell in table.groupby(["test", "band"], sort=False):
        shares = {off: excess(part, checks) for off, part in cell.groupby("off", sort=False)}
        study.check(f"{test}, {band}: rejections over their upper bound", shares[DEFAULT][0], high=1)
        if band == "common":  # Rarer variants have discrete p-values, which may fall short of any level.
            study.check(f"{test}, {band}: rejections at 0.01 over their lower bound", shares[DEFAULT][1], low=1)
        if not study.quick:
            worst = max(share for off, (share, _) in shares.items() if off != DEFAULT)
            study.check(f"{test}, {band}: the same with a safeguard off", worst, low=1)
        for off, (share, _) in shares.items():
            failing.setdefault(test, {}).setdefault(off, []).extend([band] * int(share > 1))
    rows = [
        {"test": test, "without": off, "bands_that_fail": ", ".join(bands)}
        for test, by_safeguard in failing.items()
        for off, bands in by_safeguard.items()
        if off != DEFAULT
    ]
    study.show("The same checks with a safeguard off", pd.DataFrame(rows))
    for row in rows if not study.quick else ():  # The quick form has too few tests to show a mild excess.
        study.check(f"{row['test']} without {row['without']}: fails", bool(row["bands_that_fail"]), low=1)


def _figure(study: Study, rates: pd.DataFrame) -> None:
    axes, save = study.figure("genetics", 1, len(BANDS))
    tests = list(rates["test"].unique())
    for ax, band in zip(axes, BANDS, strict=True):
        for k, (off, rates_by_level) in enumerate(rates[rates["band"] == band].groupby("off", sort=False)):
            places = [tests.index(test) for test in rates_by_level["test"]]
            style = {"marker": "o", "color": "k"} if off == DEFAULT else {"marker": "x", "color": f"C{k}"}
            label = "default" if off == DEFAULT else f"without {off}"
            ax.scatter(
                rates_by_level[f"{LEVELS[1]:g}"].fillna(rates_by_level[f"{LEVELS[0]:g}"]).clip(0.1, 100),
                places,
                14,
                label=label,
                **style,
            )
        ax.axvline(1, color="k", linewidth=0.5)
        ax.set(xscale="log", xlim=(0.08, 120), title=band, xlabel="rejections at 1e-3, over the level")
        ax.set_yticks(range(len(tests)), tests if band == BANDS[0] else [], fontsize=7)
    axes[-1].legend(fontsize=6, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    save()


def run(study: Study) -> None:
    names = study.options["scenario"] or list(SCENARIOS)
    data_sets, count = study.size(20, 1), study.size(2000, 500)
    # One carrier has no interaction to test.
    cells = [(name, band) for name in names for band in BANDS if (name, band) != ("spage", "singleton")]
    tasks = [(*cell, k, count, k < 8 and not study.quick) for cell in cells for k in range(data_sets)]
    if not study.quick:
        deep = [(name, band) for name, band in cells if name in CHEAP and band != "singleton"]
        tasks += [(*cell, k, 4 * count, False) for cell in deep for k in range(data_sets, data_sets + 45)]
    table = pd.DataFrame([row for rows in study.in_parallel(_null, tasks) for row in rows])
    study.rows(table)
    rates = over_the_level(table, ["test", "off", "band"])
    study.show("Rejections over the level", rates[rates["off"] == DEFAULT].drop(columns="off"))
    _judge(study, table)
    _figure(study, rates)
    planted = study.in_parallel(_power, [(name, k) for name in names for k in range(study.size(20, 2))])
    power = pd.DataFrame(planted).groupby("test", sort=False).mean().reset_index()
    study.show("Mean chi-squared of planted common variants", power)
    for test, default, published in power.itertuples(index=False):
        study.check(
            f"{test}: planted chi-squared ({default:.1f}) over the published form's",
            default / published,
            low=0.9 if study.quick else 0.97,
        )
