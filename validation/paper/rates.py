"""The saddlepoint's true relative error as information grows, in the paper's three theorems and two sharp cases."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import pyspacrt as ps
from validation.harness import Study

Test = Callable[..., ps.Result]


def _gwas(n: int, rng: np.random.Generator) -> tuple[float, Test]:
    return n * 0.05 * 0.05, partial(ps.glm_rr, *ps.simulate.gwas(n, frequency=0.05, odds_ratio=1, rng=rng))


def _crispr(n: int, rng: np.random.Generator) -> tuple[float, Test]:
    data = ps.simulate.crispr(n, alpha_x=-3, alpha_y=-3, rng=rng)
    return n * special.expit(-3) / (math.exp(3) + 1), partial(ps.spacrt, *data, dispersion_y=1)


def _lasso(n: int, rng: np.random.Generator) -> tuple[float, Test]:
    width, prevalence = int(4 * math.sqrt(n)), 0.08
    z = rng.uniform(-1, 1, (n, width))
    x, y = rng.binomial(1, special.expit(special.logit(prevalence) + z[:, :2].sum(axis=1)), (2, n))
    lasso = ps.Lasso(
        penalty=0.7 * (math.sqrt(prevalence * math.log(width) / n) + math.log(width) / n), standardize=False
    )
    return n * prevalence**2, partial(ps.spacrt, x, y, z, family_y="binomial", fit_x=lasso, fit_y=lasso)


def _gwas_sharp(n: int, rng: np.random.Generator) -> tuple[float, Test]:
    """Intercept only, with a quarter of each homozygote. People are pooled by genotype, so n can be huge."""
    sizes = np.array([n // 4, n - 2 * (n // 4), n // 4])
    cases = rng.binomial(sizes, n ** (-2 / 3))
    return n ** (1 / 3) / 2, partial(
        ps.tail_probability, ps.laws.Binomial(sizes, cases.sum() / n), [-1, 0, 1], cases[2] - cases[0]
    )


def _pooled_fit(totals: np.ndarray, sizes: np.ndarray, logistic: bool) -> np.ndarray:
    design = np.array([[1, -1], [1, 0], [1, 1.0]])
    beta = np.array([math.log(totals.sum() / sizes.sum()), 0])
    for _ in range(30):
        mean = (special.expit if logistic else np.exp)(design @ beta)
        beta += np.linalg.solve(
            (design.T * sizes * mean * (1 - logistic * mean)) @ design, (totals - sizes * mean) @ design
        )
    return mean


def _crispr_sharp(n: int, rng: np.random.Generator) -> tuple[float, Test]:
    """A covariate with three values, and both rates of order n^(-2/5). Cells are pooled by covariate and count.

    The lattice that makes this case sharp is blurred by sqrt(n prevalence rate^2). With the paper's constants
    of 1 the limit sets in only past n = 1e15, so a factor of 100 is moved between the rates; their product stays.
    """
    prevalence, rate, counts = 100 * n ** (-2 / 5), n ** (-2 / 5) / 100, np.arange(8)
    sizes = rng.multinomial(n, [1 / 3] * 3)
    chances = stats.poisson.pmf(counts, rate * np.exp([[-1], [0], [1]]))
    cells = np.array(
        [rng.multinomial(size, row[::-1] / row.sum())[::-1] for size, row in zip(sizes, chances, strict=True)]
    )
    treated = rng.binomial(cells, prevalence)
    p = np.repeat(_pooled_fit(treated.sum(axis=1), sizes, True), counts.size)
    a = (counts - _pooled_fit(cells @ counts, sizes, False)[:, None]).ravel()
    return n ** (1 / 5), partial(
        ps.tail_probability, ps.laws.Binomial(cells.ravel(), p), a, a @ (treated.ravel() - cells.ravel() * p)
    )


CASES: dict[str, tuple[Callable[..., tuple[float, Test]], Any]] = {
    "GWAS": (_gwas, 1000 * 2 ** np.arange(5)),
    "CRISPR": (_crispr, 1000 * 2 ** np.arange(5)),
    "lasso": (_lasso, 400 * 2 ** np.arange(5)),
    "GWAS, sharp": (_gwas_sharp, 10 ** np.arange(4, 11)),
    "CRISPR, sharp": (_crispr_sharp, 10 ** np.arange(8, 15)),
}


def _errors(name: str, n: int, count: int) -> list[dict[str, Any]]:
    rows = []
    for number in range(count):
        information, test = CASES[name][0](n, np.random.default_rng([5, n, number]))
        saddlepoint = test(alternative="greater", tail="saddlepoint", fallback="one")
        exact = test(alternative="greater", tail="exact", rtol=1e-3)
        rows.append(
            {
                "case": name,
                "n": n,
                "data_set": number,
                "information": information,
                "saddlepoint": saddlepoint.pvalue,
                "exact": exact.pvalue,
                "error": abs(exact.pvalue / saddlepoint.pvalue - 1),
            }
        )
    return rows


def run(study: Study) -> None:
    tasks = [
        (name, int(n), study.size(600, 100) if "sharp" in name else study.size(100, 12))
        for name, (_, sizes) in CASES.items()
        for n in sizes[:: study.size(1, 2)]
    ]
    table = pd.DataFrame([row for rows in study.in_parallel(_errors, tasks) for row in rows])
    study.rows(table)
    ax, save = study.figure("rates", 1, 1)
    for name, part in table.groupby("case", sort=False):
        medians = part.groupby("information")["error"].median()
        slope = np.polyfit(np.log(medians.index), np.log(medians), 1)[0]
        study.check(f"{name}: slope of the median error", slope, -0.6 if "sharp" in name else None, -0.4)
        ax.loglog(medians, "o-", markersize=4, label=f"{name} ({slope:.2f})")
    ax.set(xlabel="Information", ylabel="Median |exact / saddlepoint - 1|")
    ax.legend(frameon=False, fontsize=8, title="Slope", title_fontsize=8)
    save()
