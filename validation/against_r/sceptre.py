"""sceptre's analyses from R, with its test and with ours: its vignette's at both MOIs, and two real screens.

The two have different statistics, so they agree in rank and in discoveries, and not in digits.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt_r
from validation.against_r.r_scripts import run_with_our_package
from validation.harness import Skipped, Study, public_data

SCRIPT = Path(__file__).with_suffix(".R")
_REAL = ("papalexi", "gasperini")
_SCREENS = ("vignette_high", "vignette_low", *_REAL)
_CLEAR = 1e-4
"""A pair with a smaller p-value from one test should be a discovery of the other too."""


def both_ways(folder: Path, *arguments: object) -> tuple[pd.DataFrame, pd.Series]:
    """Each pair's results from both tests; and the seconds of our `first` run, a `later` one, and `sceptre`'s."""
    run_with_our_package(SCRIPT, folder, *arguments)
    return pd.read_csv(folder / "pairs.tsv", sep="\t"), pd.read_csv(folder / "seconds.tsv", sep="\t").iloc[0]


def agreement(pairs: pd.DataFrame) -> dict[str, Any]:
    tested = pairs[pairs["pass_qc"]]
    discovery = tested[tested["analysis"] == "run_discovery_analysis"]
    calibration = tested[tested["analysis"] == "run_calibration_check"]
    ours, theirs = (discovery[name].eq(True) for name in ("significant", "significant_sceptre"))
    is_clear = discovery[["p_value", "p_value_sceptre"]].min(axis=1) < _CLEAR
    fold_gaps = (tested["log_2_fold_change"] - tested["log_2_fold_change_sceptre"]).abs()
    return {
        "pairs": len(tested),
        "unmatched": int(tested[["p_value", "p_value_sceptre"]].isna().any(axis=1).sum()),
        "rank_correlation": tested["p_value"].corr(tested["p_value_sceptre"], "spearman"),
        "median_log_2_fold_gap": fold_gaps.median(),
        "discoveries": int(ours.sum()),
        "sceptre_discoveries": int(theirs.sum()),
        "shared": int((ours & theirs).sum()),
        "clear_and_shared": (ours & theirs)[is_clear].mean() if is_clear.any() else np.nan,
        "false_discoveries": int(calibration["significant"].eq(True).sum()),
        "sceptre_false_discoveries": int(calibration["significant_sceptre"].eq(True).sum()),
    }


def run(study: Study) -> None:
    try:
        study.versions["sceptre"] = pyspacrt_r.package_version("sceptre")
    except pyspacrt_r.RUnavailableError as error:
        raise Skipped(error) from None
    tables = {}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in study.progress(_SCREENS[: study.size(len(_SCREENS), 1)]):
            data = [public_data(name).resolve()] if name in _REAL else []
            tables[name], seconds = both_ways(Path(folder), name, *data)
            found = agreement(tables[name])
            rows.append({"screen": name, **found, "seconds": seconds["first"], "sceptre_seconds": seconds["sceptre"]})
            study.check(f"{name}: pairs that only one of the two tested", found["unmatched"], high=0)
            study.check(f"{name}: rank correlation of the p-values", found["rank_correlation"], low=0.9)
            if not np.isnan(found["clear_and_shared"]):
                what = f"{name}: of the pairs with either p-value under {_CLEAR:g}, the share that both discover"
                study.check(what, found["clear_and_shared"], low=0.9)
    study.rows(pd.concat(tables, names=["screen"]).reset_index(level=0))
    study.show("Agreement and time", pd.DataFrame(rows))
