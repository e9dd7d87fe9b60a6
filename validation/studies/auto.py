"""tail="auto" against the exact tail, on seeds and Papalexi genes that played no part in setting its limits.

The limits in `pyspacrt.tails.ladder` were set on seeds starting with 70 and on the even-numbered genes.
"""

from typing import Any

import numpy as np
import pandas as pd

import pyspacrt as ps
from pyspacrt.tails import ladder
from validation.harness import Skipped, Study
from validation.paper.crispr import KEYS, SETTINGS
from validation.real_screen import load_screen

TAILS = ("saddlepoint", "auto", "exact")


def _simulated(place: int, count: int) -> list[dict[str, Any]]:
    setting, rows = dict(zip(KEYS, SETTINGS[place], strict=True)), []
    for number in range(count):
        data = ps.simulate.crispr(5000, **setting, rng=[71, place, number])
        for alternative in ("less", "greater"):
            plain, auto = (ps.spacrt(*data, alternative=alternative, tail=tail, fallback="one") for tail in TAILS[:2])
            exact = auto if auto.tail == "exact" else ps.spacrt(*data, alternative=alternative, tail="exact")
            low, high = exact.bounds or (1, 1)
            described = {
                "source": "simulation",
                **setting,
                "data_set": number,
                "alternative": alternative,
                "width": high / low - 1,
            }
            rows.append(
                described
                | {
                    "error_scale": plain.diagnostics.error_scale,
                    "status": plain.status,
                    "used": auto.tail,
                    "saddlepoint": plain.log_pvalue,
                    "auto": auto.log_pvalue,
                    "exact": exact.log_pvalue,
                }
            )
    return rows


def _papalexi(genes: int) -> pd.DataFrame:
    inputs = load_screen().inputs
    inputs |= {"counts": inputs["counts"][:, 1::2][:, :genes], "gene_names": inputs["gene_names"][1::2][:genes]}
    plain, auto, exact = (ps.run_screen(**inputs, tail=tail, fallback="one") for tail in TAILS)
    logs = {
        tail: -np.log(10) * found["neg_log_10_p_value"] for tail, found in zip(TAILS, (plain, auto, exact), strict=True)
    }
    table = plain[["response_id", "grna_target", "error_scale", "status"]].assign(
        source="Papalexi", used=auto["tail"], **logs
    )
    return table[(exact["p_value"] < 0.05) | (auto["p_value"] < 0.05)]


def run(study: Study) -> None:
    tasks = [(place, study.size(150, 3)) for place in range(len(SETTINGS))]
    table = pd.DataFrame([row for rows in study.in_parallel(_simulated, tasks) for row in rows])
    study.note(
        f"The exact tail's bounds met rtol = 1% in {(table['width'] <= 0.01).mean():.2%} of simulated tests; "
        f"the widest were {table['width'].max():.1%}."
    )
    try:
        table = pd.concat([table, _papalexi(study.size(150, 4))], ignore_index=True)
    except Skipped as reason:
        study.skip("the Papalexi pairs", reason)
    for tail in TAILS[:2]:
        table[f"{tail}_error"] = np.abs(np.expm1(table[tail] - table["exact"]))
    study.rows(table)
    ax, save = study.figure("error_scale", 1, 1)
    for source, part in table.groupby("source", sort=False):
        kept = part[part["used"] != "exact"]
        study.check(
            f"{source}: share of {len(part):,} tests where auto is within 5%",
            (part["auto_error"] <= 0.05).mean(),
            low=0.999,
        )
        study.note(
            f"{source}: auto kept the saddlepoint in {len(kept) / len(part):.0%}, "
            f"with a largest error of {kept['auto_error'].max():.2%}."
        )
    ok = table[table["status"] == "ok"]
    for chosen, colour, label in (
        (ok["used"] == "exact", "C1", "auto takes the exact tail"),
        (ok["used"] != "exact", "C0", "auto keeps the saddlepoint"),
    ):
        ax.loglog(
            ok["error_scale"][chosen],
            ok["saddlepoint_error"][chosen].clip(1e-6),
            ".",
            markersize=2,
            color=colour,
            label=label,
        )
    ax.axhline(0.05, color="k", linestyle="--", linewidth=0.8)
    ax.set(xlabel="error_scale", ylabel="|saddlepoint / exact - 1|")
    ax.legend(frameon=False, fontsize=8, markerscale=4, loc="upper left")
    save()
    ranges = pd.cut(ok["error_scale"], [0, 0.3, 1, 3, 10, np.inf]).cat.rename_categories(str)
    bins = ok["saddlepoint_error"].groupby(ranges, observed=True)
    study.show(
        "The saddlepoint's error by error_scale",
        bins.agg(
            tests="size", median="median", largest="max", over_5_percent=lambda e: (e > 0.05).mean()
        ).reset_index(),
    )
    study.note(
        f"Limits: error_scale {ladder.AUTO_ERROR_SCALE}; "
        f"or skew {ladder.AUTO_SKEW} with roughness {ladder.AUTO_ROUGHNESS}."
    )
