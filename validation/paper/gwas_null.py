"""A null GWAS with 1% cases and rare variants: the saddlepoint is calibrated at 1e-4, and the score test is not."""

import numpy as np
import pandas as pd
from scipy import sparse, stats

import pyspacrt as ps
from validation.harness import Study, binomial_band

LEVEL, PEOPLE, VARIANTS = 1e-4, 20_000, 20_000


def rare_genotypes(n: int, frequencies: np.ndarray, rng: np.random.Generator) -> sparse.csc_array:
    copies = rng.binomial(2 * n, frequencies)
    owners = np.concatenate([rng.choice(2 * n, count, replace=False) // 2 for count in copies])
    return sparse.csc_array(
        (np.ones(owners.size), (owners, np.repeat(np.arange(copies.size), copies))), shape=(n, copies.size)
    )


def _one_study(number: int) -> pd.DataFrame:
    rng = np.random.default_rng([8, number])
    _, y, z = ps.simulate.gwas(PEOPLE, intercept=-4.77, odds_ratio=1, rng=rng)
    table = ps.run_gwas(
        rare_genotypes(PEOPLE, np.exp(rng.uniform(np.log(1e-3), np.log(1e-2), VARIANTS)), rng),
        y,
        z,
        tail="saddlepoint",
        effect_size="one_step",
        firth_below=0,
        threads=1,
    )
    return pd.DataFrame(
        {
            "data_set": number,
            "cases": y.sum(),
            "saddlepoint": table["p_value"],
            "normal": 2 * stats.norm.sf(table["z"].abs()),
        }
    )


def run(study: Study) -> None:
    tests = pd.concat(study.in_parallel(_one_study, [(number,) for number in range(study.size(150, 2))]))
    rejected = tests[["saddlepoint", "normal"]] < LEVEL
    study.rows(rejected.groupby([tests["data_set"], tests["cases"]]).sum().reset_index())
    low, high = binomial_band(len(tests), LEVEL, 1)
    study.note(
        f"{len(tests):,} variants with frequencies from 0.1% to 1%, "
        f"in {PEOPLE:,} people of whom {tests['cases'].mean() / PEOPLE:.2%} are cases."
    )
    study.check("saddlepoint: Type-I error at 1e-4", rejected["saddlepoint"].mean(), low, high)
    study.check("normal score test: Type-I error at 1e-4", rejected["normal"].mean(), low=3 * high)
    ax, save = study.figure("gwas_null", 1, 1)
    for name in ("saddlepoint", "normal"):
        ps.plots.qq(pd.DataFrame({"neg_log_10_p_value": -np.log10(tests[name].to_numpy())}), ax, label=name)
    save()
