"""The paper's comparison of Lugannani-Rice with SPAtest's fastSPA and the normal score, at n = 20,000."""

from functools import partial
from typing import Any

import pandas as pd

import pyspacrt as ps
import pyspacrt_r
from validation.against_r.records import RResults
from validation.harness import Study


def _in_r(*data: Any) -> dict[str, float]:
    return {"p": float(pyspacrt_r.ScoreTest_SPA(*data)["p.value"][0])}


def run(study: Study) -> None:
    r, rows = RResults(study, ["SPAtest"]), []
    for number in study.progress(range(study.size(200, 25))):
        data = ps.simulate.gwas(rng=[1, number])
        ours, native = ps.glm_rr(*data, tail="saddlepoint"), ps.compat.ScoreTest_SPA(*data)
        theirs = r.get(str(number), data, partial(_in_r, *data))["p"]
        rows.append(
            {
                "data_set": number,
                "z": ours.z,
                "lugannani_rice": ours.pvalue,
                "r_fastspa": theirs,
                "native_fastspa": native["p.value"][0],
                "normal": native["p.value.NA"][0],
            }
        )
    r.save()
    table = pd.DataFrame(rows)
    study.rows(table)
    gap, on_normal = (table["lugannani_rice"] / table["r_fastspa"] - 1).abs(), table["z"].abs() < 2
    study.check("largest |p_LR / p_fastSPA - 1|", gap.max(skipna=False), high=0.025)
    study.check("the same off the normal branch", gap[~on_normal].max(skipna=False), high=0.005)
    study.check(
        "native fastSPA against R's",
        (table["native_fastspa"] / table["r_fastspa"] - 1).abs().max(skipna=False),
        high=1e-3,
    )
    study.note(
        f"{on_normal.sum()} of {len(table)} data sets are on the normal branch (paper: 9 of 200; largest gap 1.63%)."
    )
    ax, save = study.figure("fastspa", 1, 1)
    for column, label in (("normal", "Normal score"), ("lugannani_rice", "Lugannani-Rice")):
        ax.loglog(table["r_fastspa"], table[column], ".", label=label)
    ends = [1, table["r_fastspa"].min() / 10]
    ax.plot(ends, ends, "k--", linewidth=0.8)
    ax.set(xlim=ends, ylim=(1, table["normal"].min() / 10), xlabel="SPAtest fastSPA p-value", ylabel="pyspacrt p-value")
    ax.legend(frameon=False)
    save()
