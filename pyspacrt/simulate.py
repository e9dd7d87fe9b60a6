"""The paper's data-generating models, and a whole screen."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyspacrt import _checks

if TYPE_CHECKING:
    import pandas as pd
    from scipy import sparse

__all__ = ["crispr", "gwas", "screen"]


class Dataset(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray


class Screen(NamedTuple):
    """Fields are named as `run_screen`'s arguments. `pairs` also has each pair's `true_fold_change`."""

    counts: "sparse.csc_array"
    perturbations: "sparse.csc_array"
    covariates: "pd.DataFrame"
    pairs: "pd.DataFrame"
    gene_names: list[str]
    target_names: list[str]


def _expit(predictor: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-predictor))


def _counts(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.size) if dispersion else mean)


def crispr(
    n: int = 5000, *, alpha_x: float = -3, alpha_y: float = -5, rho: float = 0, dispersion: float = 1, rng: Any = None
) -> Dataset:
    """One pair: z normal, x Bernoulli with logit alpha_x + z, y negative binomial with log mean alpha_y + z + rho x."""
    generator = np.random.default_rng(rng)
    u = generator.normal(size=_checks.whole_number("n", n))
    x = generator.binomial(1, _expit(alpha_x + u))
    y = _counts(np.exp(alpha_y + u + rho * x), _checks.number("dispersion", dispersion, 0), generator)
    return Dataset(x, y, u[:, None])


def gwas(
    n: int = 20_000, *, frequency: float = 0.01, intercept: float = -3.114, odds_ratio: float = 2, rng: Any = None
) -> Dataset:
    """One variant: genotype x, disease y, and age and sex in z. The defaults are the paper's (5% cases)."""
    generator = np.random.default_rng(rng)
    x = generator.binomial(2, _checks.number("frequency", frequency, 0, 1), _checks.whole_number("n", n))
    age, sex = np.clip(generator.normal(50, 10, n), 20, 80), generator.binomial(1, 0.5, n)
    predictor = intercept + np.log(1.3) * ((age - 50) / 10 + sex) + np.log(odds_ratio) * x
    return Dataset(x, generator.binomial(1, _expit(predictor)), np.column_stack([age, sex]))


def screen(
    n_cells: int = 207_324,
    n_genes: int = 263,
    n_targets: int = 122,
    n_pairs: int = 1668,
    *,
    n_effects: int = 20,
    fold_change: float = 0.6,
    prevalence: float = 0.004,
    median_mean: float = 0.17,
    rng: Any = None,
) -> Screen:
    """A high-MOI screen; the defaults are a fiftieth of the paper's Gasperini analysis.

    Gene means are log-normal (log-sd 1.9, kept within 0.005..300) and the negative-binomial size is about 8.
    A target is in about `prevalence` of the cells, more often where the guide load is high. `n_pairs` pairs
    are listed at random, and the first `n_effects` of them have `fold_change`; all other pairs are null.
    """
    import pandas as pd

    for name, value in (("n_cells", n_cells), ("n_genes", n_genes), ("n_targets", n_targets), ("n_pairs", n_pairs)):
        _checks.whole_number(name, value)
    generator = np.random.default_rng(rng)
    covariates = _cell_covariates(n_cells, generator)
    z = covariates.to_numpy() - covariates.to_numpy().mean(axis=0)
    load = np.exp(z[:, 2]) / np.exp(z[:, 2]).mean()
    treated = [
        np.flatnonzero(generator.random(n_cells) < prevalence * generator.lognormal(0, 0.2) * load)
        for _ in range(n_targets)
    ]
    gene, target = np.divmod(
        generator.choice(n_genes * n_targets, min(n_pairs, n_genes * n_targets), replace=False), n_targets
    )
    folds = np.where(np.arange(gene.size) < n_effects, fold_change, 1.0)
    expressed, values = [], []
    for j, level in enumerate(np.clip(generator.lognormal(np.log(median_mean), 1.9, n_genes), 0.005, 300)):
        mean = np.exp(z @ generator.normal([1, 0, 0, 0, 0, 0], [0.1, 0.1, 0.02, 0.02, 1, 0.1]))
        mean *= level / mean.mean()
        for k in np.flatnonzero((gene == j) & (folds != 1)):
            mean[treated[target[k]]] *= folds[k]
        y = _counts(mean, generator.lognormal(0, 0.3) / 8, generator)
        expressed.append(np.flatnonzero(y).astype(np.int32))
        values.append(y[y > 0].astype(np.int32))
    genes = [f"gene_{j + 1}" for j in range(n_genes)]
    targets = [f"target_{j + 1}" for j in range(n_targets)]
    pairs = pd.DataFrame(
        {"response_id": np.array(genes)[gene], "grna_target": np.array(targets)[target], "true_fold_change": folds}
    )
    ones = [np.ones(cells.size, dtype=np.int8) for cells in treated]
    return Screen(
        _by_column(n_cells, expressed, values), _by_column(n_cells, treated, ones), covariates, pairs, genes, targets
    )


def _cell_covariates(n: int, rng: np.random.Generator) -> "pd.DataFrame":
    import pandas as pd

    depth, load = rng.normal(0, 0.45, n), rng.normal(0, 0.5, n)
    return pd.DataFrame(
        {
            "log_n_umis": 9.7 + depth,
            "log_n_genes": 8.2 + 0.55 * depth + rng.normal(0, 0.08, n),
            "log_n_guides": 3.2 + 0.3 * depth + load,
            "log_guide_umis": 6.5 + 0.7 * depth + load + rng.normal(0, 0.3, n),
            "p_mito": rng.beta(8, 150, n),
            "batch": rng.binomial(1, 0.5, n) * 1.0,
        }
    )


def _by_column(n: int, rows: list[np.ndarray], values: list[np.ndarray]) -> "sparse.csc_array":
    from scipy import sparse

    ends = np.cumsum([0, *map(len, rows)])
    index_type = np.int32 if ends[-1] < 1 << 31 else np.int64
    return sparse.csc_array(
        (np.concatenate(values), np.concatenate(rows).astype(index_type, copy=False), ends.astype(index_type)),
        shape=(n, len(rows)),
    )
