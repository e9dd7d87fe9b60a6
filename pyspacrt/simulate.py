"""The paper's data-generating models, a whole screen, a small biobank and a small QTL study."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt._types import Seed

if TYPE_CHECKING:
    import pandas as pd
    from scipy import sparse

__all__ = ["biobank", "crispr", "gwas", "perturb_seq", "qtl_study", "screen"]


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


class PerturbSeq(NamedTuple):
    counts: "sparse.csc_array"
    obs: "pd.DataFrame"
    """Each cell's `target` and `batch`."""
    gene_names: list[str]
    true_fold_change: "pd.DataFrame"
    """Targets x genes, at equal depth."""
    depth: np.ndarray
    """Each cell's UMIs over a whole transcriptome, of which the genes are a small part."""


def _expit(predictor: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-predictor))


def _counts(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.shape) if dispersion else mean)


def crispr(
    n: int = 5000, *, alpha_x: float = -3, alpha_y: float = -5, rho: float = 0, dispersion: float = 1, rng: Seed = None
) -> Dataset:
    """One pair from the paper's CRISPR model, with a standard normal covariate z.

    Parameters
    ----------
    n
        The number of cells.
    alpha_x
        The guide x is Bernoulli, with the log odds alpha_x + z.
    alpha_y, rho, dispersion
        The gene y is negative binomial, with the log mean alpha_y + z + rho x.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    Dataset
        x, y and z.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.simulate.crispr(100, rng=0).z.shape
    (100, 1)
    """
    generator = np.random.default_rng(rng)
    u = generator.normal(size=_checks.whole_number("n", n))
    x = generator.binomial(1, _expit(alpha_x + u))
    y = _counts(np.exp(alpha_y + u + rho * x), _checks.number("dispersion", dispersion, 0), generator)
    return Dataset(x, y, u[:, None])


def gwas(
    n: int = 20_000, *, frequency: float = 0.01, intercept: float = -3.114, odds_ratio: float = 2, rng: Seed = None
) -> Dataset:
    """One variant from the paper's GWAS model. The defaults give 5% cases.

    Parameters
    ----------
    n
        The number of people.
    frequency
        That of the allele that x counts.
    intercept, odds_ratio
        The disease's log odds in a 50-year-old without the allele, and the allele's effect.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    Dataset
        The genotype x, the disease y, and age and sex in z.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.simulate.gwas(100, rng=0).z.shape
    (100, 2)
    """
    generator = np.random.default_rng(rng)
    x = generator.binomial(2, _checks.number("frequency", frequency, 0, 1), _checks.whole_number("n", n))
    age = np.clip(generator.normal(50, 10, n), 20, 80)
    sex = generator.binomial(1, 0.5, n)
    predictor = intercept + np.log(1.3) * ((age - 50) / 10 + sex) + np.log(odds_ratio) * x
    return Dataset(x, generator.binomial(1, _expit(predictor)), np.column_stack([age, sex]))


def biobank(folder: str | Path, n: int = 3000, *, rng: Seed = None) -> None:
    """Write a small cohort's files. The variants and their effects are the same for any seed; the samples differ.

    array.bed has 11,000 common variants on 22 chromosomes, and exome.bed has 20 rare ones in each of the 44 genes that
    genes.tsv lists. traits.tsv has `age`, and the trait `ldl`. It is raised by 100 of the common variants, by rare
    variants throughout GENE7, by one rare variant of GENE30, and by ancestry.

    Parameters
    ----------
    folder
        Where to write them. It is made, and must not exist yet.
    n
        The number of samples.
    rng
        A seed or a NumPy generator.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.simulate.biobank("example", 100, rng=0)
    >>> len(ps.run_gwas("example/exome", "example/traits.tsv", trait="ldl", family="gaussian"))
    880
    """
    import pandas as pd

    from pyspacrt.io.genotypes.plink import write_bed

    n = _checks.whole_number("n", n)
    folder = _new_folder(folder)
    genome = np.random.default_rng(0)
    generator = np.random.default_rng(rng)
    ids = [f"{folder.name}{k}".replace(" ", "_") for k in range(n)]
    population = generator.integers(2, size=n)

    by_population = genome.uniform(0.15, 0.5, (11_000, 1)) + genome.normal(0, 0.03, (11_000, 2))
    frequencies = by_population.astype(np.float32)[:, population]
    common = np.zeros(frequencies.shape, np.int8)
    for _ in range(2):
        common += generator.random(frequencies.shape, np.float32) < frequencies
    causal = genome.choice(len(common), 100, replace=False)
    polygenic = genome.exponential(0.09, causal.size) @ common[causal]

    rare_frequencies = np.exp(genome.uniform(np.log(1e-4), np.log(2e-3), (44, 20)))
    rare_frequencies[29, 0] = 0.004
    rare = generator.binomial(2, rare_frequencies[..., None], (44, 20, n))
    by_genes = 0.5 * rare[6].sum(axis=0) + 0.9 * rare[29, 0]

    age = generator.uniform(40, 70, n)
    ldl = polygenic + by_genes + 0.02 * age + 0.3 * population + generator.normal(0, 0.7, n)
    write_bed(folder / "array", common, ids, [f"rs{k}" for k in range(len(common))])
    variants = [f"v{k}" for k in range(rare_frequencies.size)]
    write_bed(folder / "exome", rare.reshape(-1, n), ids, variants)
    traits = pd.DataFrame({"FID": ids, "IID": ids, "age": age.round(1), "ldl": ldl.round(3)})
    traits.to_csv(folder / "traits.tsv", sep="\t", index=False)
    genes = pd.DataFrame({"set": np.repeat([f"GENE{k}" for k in range(1, 45)], 20), "id": variants})
    genes.to_csv(folder / "genes.tsv", sep="\t", index=False)


def qtl_study(folder: str | Path, n_donors: int = 300, n_genes: int = 220, *, rng: Seed = None) -> None:
    """Write a small cis-QTL study's files: genes 100 kb apart on 22 chromosomes, with a linked variant every 2 kb.

    donors.bed has the genotypes, and covariates.tsv `age` and `batch`. B.bed and T.bed have the summed counts of two
    cell types, and expression.bed their total. Of every ten genes, the first has one QTL, the second has two, and the
    third has one in the B cells alone.

    Parameters
    ----------
    folder
        Where to write them. It is made, and must not exist yet.
    n_donors, n_genes
        The study's size.
    rng
        A seed or a NumPy generator.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.simulate.qtl_study("example", 50, 22, rng=0)
    >>> len(ps.run_qtl("example/donors", "example/B.bed", cis_distance=20_000).results)
    462
    """
    import pandas as pd
    from scipy import special

    from pyspacrt.io.genotypes.plink import write_bed

    n_donors, n_genes = _checks.whole_number("n_donors", n_donors), _checks.whole_number("n_genes", n_genes)
    folder = _new_folder(folder)
    generator = np.random.default_rng(rng)
    donors = [f"donor{k + 1}" for k in range(n_donors)]

    # Each haplotype is an autoregressive normal series, cut at the quantile of each variant's frequency.
    variants_a_gene, spacing, linkage = 50, 2000, 0.95
    latent = generator.standard_normal((variants_a_gene * n_genes, 2, n_donors), np.float32)
    for k in range(1, len(latent)):
        latent[k] = linkage * latent[k - 1] + (1 - linkage**2) ** 0.5 * latent[k]
    frequencies = np.exp(generator.uniform(np.log(0.01), np.log(0.5), len(latent)))
    at_start = variants_a_gene * np.arange(n_genes) + variants_a_gene // 2
    first_qtl, second_qtl = at_start + 2, at_start - 20
    frequencies[first_qtl] = frequencies[second_qtl] = 0.3
    calls = np.sum(latent < special.ndtri(frequencies)[:, None, None], axis=1)
    write_bed(folder / "donors", calls, donors, [f"rs{k + 1}" for k in range(len(calls))], spacing)

    age, batch = generator.integers(20, 80, n_donors), generator.integers(3, size=n_donors)
    covariates = pd.DataFrame({"IID": donors, "age": age, "batch": np.array(["a", "b", "c"])[batch]})
    covariates.to_csv(folder / "covariates.tsv", sep="\t", index=False)
    kind = np.arange(n_genes)[:, None] % 10
    log_means = generator.normal(2, 1, (n_genes, 1)) + generator.normal(0, 0.2, (n_genes, 3))[:, batch]
    log_means += generator.normal(0, 0.004, (n_genes, 1)) * (age - 50) + generator.normal(0, 0.2, log_means.shape)
    log_means += 0.4 * (kind < 2) * calls[first_qtl] - 0.3 * (kind == 1) * calls[second_qtl]
    counts = {}
    for name, own_effect in (("B", 0.5), ("T", 0.0)):
        depth = generator.lognormal(0, 0.6, n_donors)
        counts[name] = _counts(depth * np.exp(log_means + own_effect * (kind == 2) * calls[first_qtl]), 0.05, generator)

    starts = (at_start + 1) * spacing
    genes = pd.DataFrame({"#chr": 1 + 22 * at_start // len(calls), "start": starts - 1, "end": starts})
    genes["gene_id"] = [f"GENE{k + 1}" for k in range(n_genes)]
    for name, values in (counts | {"expression": counts["B"] + counts["T"]}).items():
        table = pd.concat([genes, pd.DataFrame(values, columns=donors, dtype=int)], axis=1)
        table.to_csv(folder / f"{name}.bed", sep="\t", index=False)


def _new_folder(folder: str | Path) -> Path:
    folder = Path(folder).expanduser()
    if folder.exists():
        raise _checks.InputError(f"{folder} exists already; name a new folder.")
    folder.mkdir(parents=True)
    return folder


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
    rng: Seed = None,
) -> Screen:
    """A high-MOI screen; the defaults are a fiftieth of the paper's Gasperini analysis.

    Gene means are log-normal (log-sd 1.9, kept within 0.005..300) and the negative-binomial size is about 8.

    Parameters
    ----------
    n_cells, n_genes, n_targets
        The screen's size.
    n_pairs
        How many pairs are listed, at random.
    n_effects, fold_change
        The first `n_effects` of those have this fold change. All other pairs are null.
    prevalence
        About the share of cells that have a target. It is higher where the guide load is.
    median_mean
        The median gene's mean count.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    Screen
        Its fields are `run_screen`'s arguments.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.simulate.screen(500, 8, 3, 10, rng=0).counts.shape
    (500, 8)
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


def perturb_seq(
    n_genes: int = 600, n_targets: int = 1000, *, n_controls: int = 10_691, n_batches: int = 48, rng: Seed = None
) -> PerturbSeq:
    """A low-MOI screen with one label a cell, shaped like Replogle's screen of essential genes.

    Targets have a log-normal number of cells (median 120). Gene means are log-normal (median 0.45, log-sd 1.4), with
    a negative-binomial size near 8. A third of the targets change a tenth of the genes (log fold change with sd 0.5),
    and lower the cell's depth by about 10%.

    Parameters
    ----------
    n_genes, n_targets, n_controls, n_batches
        The numbers of genes, targets, non-targeting cells and batches.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    PerturbSeq
        `counts`, `obs` (each cell's target and batch), `gene_names`, `true_fold_change` and `depth`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.simulate.perturb_seq(20, 5, n_controls=500, rng=0).true_fold_change.shape
    (5, 20)
    """
    import pandas as pd

    for name, value in (
        ("n_genes", n_genes),
        ("n_targets", n_targets),
        ("n_controls", n_controls),
        ("n_batches", n_batches),
    ):
        _checks.whole_number(name, value)
    generator = np.random.default_rng(rng)
    sizes = np.r_[np.maximum(np.rint(generator.lognormal(np.log(120), 0.6, n_targets)), 5).astype(int), n_controls]
    target = generator.permutation(np.repeat(np.arange(n_targets + 1), sizes))
    batch = generator.integers(n_batches, size=target.size)
    is_active = np.r_[np.arange(n_targets) % 3 == 0, False]
    log_depth = (
        generator.normal(0, 0.15, n_batches)[batch] + generator.normal(0, 0.35, target.size) - 0.1 * is_active[target]
    )
    changes = is_active[:, None] & (generator.random((n_targets + 1, n_genes)) < 0.1)
    log_folds = generator.normal(0, 0.5, changes.shape) * changes
    expressed = []
    values = []
    for j, level in enumerate(np.minimum(generator.lognormal(np.log(0.45), 1.4, n_genes), 300)):
        predictor = (
            generator.normal(1, 0.1) * log_depth + generator.normal(0, 0.1, n_batches)[batch] + log_folds[target, j]
        )
        y = _counts(level * np.exp(predictor), generator.lognormal(0, 0.3) / 8, generator)
        expressed.append(np.flatnonzero(y).astype(np.int32))
        values.append(y[y > 0].astype(np.int32))
    genes = [f"gene_{j + 1}" for j in range(n_genes)]
    targets = [f"target_{k + 1}" for k in range(n_targets)]
    obs = pd.DataFrame(
        {
            "target": pd.Categorical.from_codes(target, [*targets, "non-targeting"]),
            "batch": pd.Categorical.from_codes(batch, [f"batch_{k + 1}" for k in range(n_batches)]),
        }
    )
    truth = pd.DataFrame(np.exp(log_folds[:-1]), targets, genes)
    return PerturbSeq(
        _by_column(target.size, expressed, values), obs, genes, truth, np.rint(12_000 * np.exp(log_depth))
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
