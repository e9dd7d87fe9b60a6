"""Benchmark inputs that are too large to hold in memory, written straight to disk."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit, ndtr

import pyspacrt as ps

COVARIATES = ["age", "sex", *(f"PC{k}" for k in range(1, 11))]
QUANTITATIVE = [f"q{k}" for k in range(20)]


def cohort_genotypes(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Variants in rows, with frequencies log-uniform on 1e-4..0.5."""
    frequency = np.exp(rng.uniform(np.log(1e-4), np.log(0.5), (count, 1)))
    draws = rng.random((count, n), dtype=np.float32)
    return (draws < 1 - (1 - frequency) ** 2).view(np.int8) + (draws < frequency**2).view(np.int8)


def _people(n: int, rng: np.random.Generator) -> pd.DataFrame:
    ids = pd.Index([f"s{k}" for k in range(n)], name="IID")
    return pd.DataFrame(rng.normal(size=(n, 12)).round(5), ids, COVARIATES).assign(sex=rng.integers(2, size=n))


def write_cohort(prefix: Path, n: int, variants: int, repeats: int = 1) -> pd.DataFrame:
    """A .bed with its .pheno: 12 covariates, ten traits with 2% cases, and follow-up times. `n` is a multiple of 4."""
    rng = np.random.default_rng(10)
    people = _people(n, rng)
    for k in range(10):
        people[f"y{k}"] = 1 + rng.binomial(1, expit(-4.15 + 0.4 * people["age"] + 0.3 * people["sex"]))
    people["time"] = rng.uniform(1, 10, n).round(2)
    people.to_csv(prefix.with_suffix(".pheno"), sep="\t")
    prefix.with_suffix(".fam").write_text("".join(f"0 {name} 0 0 0 -9\n" for name in people.index))
    prefix.with_suffix(".bim").write_text(
        "".join(f"{1 + 22 * k // (variants * repeats)} v{k} 0 {k + 1} G A\n" for k in range(variants * repeats))
    )
    with open(prefix.with_suffix(".bed"), "wb") as stream:
        stream.write(b"\x6c\x1b\x01")
        for start in range(0, variants, 250):
            codes = np.array([3, 2, 0], dtype=np.uint8)[cohort_genotypes(n, min(250, variants - start), rng)].reshape(
                -1, 4
            )
            stream.write((codes[:, 0] | codes[:, 1] << 2 | codes[:, 2] << 4 | codes[:, 3] << 6).tobytes() * repeats)
    return people


def write_exomes(prefix: Path, n: int, variants: int) -> int:
    """A .pgen like sequenced exomes, with its .pheno. Returns the number of carriers over all the variants.

    A variant has k copies or more with chance k^-0.6, so 3 at the median. Four ancestry groups hold 85%, 7%, 5% and 3%
    of the people, and a third of the variants keep to one of the small ones. y0 has 2% cases, y1 to y19 0.3% to 20%.
    """
    import pgenlib

    rng = np.random.default_rng(14)
    people = _people(n, rng)
    ancestry = np.searchsorted([0.85, 0.92, 0.97], rng.random(n))
    for group in (1, 2, 3):
        people[f"PC{group}"] = (people[f"PC{group}"] / 10 + (ancestry == group)).round(5)
    for k, share in enumerate([0.02, *np.geomspace(0.003, 0.2, 19)]):
        odds = logit(share) - 0.3 + 0.6 * people["age"] + people[COVARIATES[:5]] @ rng.normal(0, 0.3, 5)
        people[f"y{k}"] = 1 + rng.binomial(1, expit(odds))
    people.to_csv(prefix.with_suffix(".pheno"), sep="\t")
    prefix.with_suffix(".psam").write_text("\n".join(["#IID", *people.index, ""]))
    lines = (f"1\t{k + 1}\tv{k}\tA\tG\n" for k in range(variants))
    prefix.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
    homes = [np.arange(n)] * 6 + [np.flatnonzero(ancestry == group) for group in (1, 2, 3)]
    genotype = np.zeros(n, np.int8)
    carriers = 0
    with pgenlib.PgenWriter(bytes(prefix.with_suffix(".pgen")), n, variant_ct=variants, nonref_flags=False) as file:
        for _ in range(variants):
            home = homes[rng.integers(len(homes))]
            copies = int(min(1 + rng.pareto(0.6), home.size / 2))
            rows, counts = np.unique(home[rng.integers(home.size, size=copies)], return_counts=True)
            genotype[rows] = np.minimum(counts, 2)
            file.append_biallelic(genotype)
            genotype[rows] = 0
            carriers += rows.size
    return carriers


def write_quantitative(path: Path, people: pd.DataFrame) -> None:
    """The cohort's covariates, and twenty traits with normal errors."""
    rng = np.random.default_rng(13)
    traits = {name: (0.3 * people["age"] + rng.normal(size=len(people))).round(5) for name in QUANTITATIVE}
    people[COVARIATES].assign(**traits).to_csv(path, sep="\t")


def write_studies(folder: Path, count: int, variants: int) -> tuple[list[Path], Path]:
    """Summary statistics of 2,000 cases in 50,000 people: as GWAS-SSF files, and GWAMA's list of its own."""
    rng = np.random.default_rng(12)
    frequency = np.exp(rng.uniform(np.log(1e-3), np.log(0.5), variants))
    error = (2 * frequency * (1 - frequency) * 50_000 * 0.04 * 0.96) ** -0.5
    alleles = np.array([list(pair) for pair in ("AG", "CT", "GA", "TC", "AC", "AT")])[rng.integers(6, size=variants)]
    chromosomes, places = np.divmod(np.arange(variants), -(-variants // 22))
    table = pd.DataFrame({"chromosome": chromosomes + 1, "base_pair_location": 1 + 30_000 * places})
    table = table.assign(effect_allele=alleles[:, 0], other_allele=alleles[:, 1], beta=0.0, standard_error=error)
    table = table.assign(effect_allele_frequency=frequency, p_value=1.0, rsid=[f"rs{k}" for k in range(variants)])
    names = {"rsid": "MARKERNAME", "effect_allele": "EA", "other_allele": "NEA", "beta": "BETA", "standard_error": "SE"}
    files = [folder / f"study{k}.tsv" for k in range(count)]
    for file in files:
        z = rng.normal(size=variants)
        table = table.assign(beta=z * error, p_value=2 * ndtr(-np.abs(z)))
        table.to_csv(file, sep="\t", index=False, float_format="%.6g")
        Path(f"{file}-meta.yaml").write_text("samples:\n  - case_count: 2000\n    control_count: 48000\n")
        table[list(names)].rename(columns=names).to_csv(f"{file}.gwama", sep="\t", index=False, float_format="%.6g")
    (folder / "gwama.in").write_text("".join(f"{file}.gwama\n" for file in files))
    return files, folder / "gwama.in"


def write_screen(folder: Path, cells: int, genes: int, targets: int) -> list[str]:
    """An .h5ad stored by cell, like `simulate.screen`'s, and its guide table. Returns the command's arguments."""
    import anndata
    import h5py

    rng = np.random.default_rng(11)
    level = np.clip(rng.lognormal(np.log(0.17), 1.9, genes), 0.005, 300).astype(np.float32)
    obs = pd.DataFrame(
        {"p_mito": rng.beta(8, 150, cells), "batch": pd.Categorical(rng.choice(["a", "b"], cells))},
        index=[f"c{k}" for k in range(cells)],
    )
    kinds = ["Gene Expression"] * genes + ["CRISPR Guide Capture"] * targets
    var = pd.DataFrame(
        {"feature_types": kinds}, index=[*(f"gene_{k}" for k in range(genes)), *(f"guide_{k}" for k in range(targets))]
    )
    anndata.AnnData(obs=obs, var=var).write_h5ad(folder / "screen.h5ad")
    pd.DataFrame({"grna_id": var.index[genes:], "grna_target": [f"target_{k}" for k in range(targets)]}).to_csv(
        folder / "guides.csv", index=False
    )
    with h5py.File(folder / "screen.h5ad", "a") as file:
        group = file.create_group("X")
        ends = [np.zeros(1, dtype=np.int64)]
        step = max(1, 10_000_000 // (genes + targets))
        group.attrs.update(
            {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (cells, genes + targets)}
        )
        stored = {
            name: group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(1 << 20,))
            for name, kind in (("data", "f4"), ("indices", "i4"))
        }
        for start in range(0, cells, step):
            part = _cells(min(step, cells - start), level, targets, rng)
            for name, dataset in stored.items():
                dataset.resize((ends[-1][-1] + part.nnz,))
                dataset[ends[-1][-1] :] = getattr(part, name)
            ends.append(ends[-1][-1] + part.indptr[1:].astype(np.int64))
        group["indptr"] = np.concatenate(ends)
    return [
        str(folder / "screen.h5ad"),
        "--guides",
        str(folder / "guides.csv"),
        "--covariates",
        "p_mito,batch,grna_n_umis,grna_n_nonzero",
    ]


def _cells(count: int, level: np.ndarray, targets: int, rng: np.random.Generator) -> Any:
    depth, load = rng.lognormal(-0.1, 0.45, (count, 1)), rng.lognormal(-0.125, 0.5, (count, 1))
    umis = rng.poisson(depth * level * rng.standard_gamma(8, (count, level.size), dtype=np.float32) / 8).astype(
        np.float32
    )
    guides = (rng.random((count, targets), dtype=np.float32) < 0.004 * load) * rng.integers(10, 60, (count, 1)).astype(
        np.float32
    )
    return sparse.csr_array(np.hstack([umis, guides]))


def write_pairs(path: Path, genes: int, targets: int, count: int) -> list[str]:
    gene, target = np.divmod(np.random.default_rng(12).choice(genes * targets, count, replace=False), targets)
    pd.DataFrame({"response_id": [f"gene_{k}" for k in gene], "grna_target": [f"target_{k}" for k in target]}).to_csv(
        path, index=False
    )
    return ["--pairs", str(path)]


def perturb_seq_cells(data: Any, rng: np.random.Generator) -> pd.DataFrame:
    """Each cell's target and batch, and the two measures of depth that a whole transcriptome would give."""
    log_umis = np.log(data.depth)
    return data.obs.assign(log_umis=log_umis, log_genes=3 + 0.55 * log_umis + rng.normal(0, 0.08, log_umis.size))


def save_perturb_seq(folder: Path, genes: int, targets: int) -> None:
    data = ps.simulate.perturb_seq(genes, targets, rng=0)
    sparse.save_npz(folder / "perturb_seq", data.counts, compressed=False)
    perturb_seq_cells(data, np.random.default_rng(0)).to_csv(folder / "perturb_seq.csv", index=False)


def save_unfiltered(
    folder: Path, genes: int, targets: int, mean: float | None = None, stray: int = 0, is_bursty: bool = False
) -> None:
    """Low MOI as it comes from Cell Ranger: a median of 50 cells a target, and of 0.04 counts a cell for a gene.

    All genes get the `mean`, if that is given. One cell of each gene gets the `stray` count. If the screen
    `is_bursty`, each cell has its own level of each gene, anywhere from 2e-4 to 300.
    """
    rng = np.random.default_rng(29)
    sizes = np.clip(rng.lognormal(np.log(50), 0.6, targets), 5, None).astype(int)
    label = rng.permutation(np.repeat(np.arange(targets + 1), [*sizes, 3000]))
    batch = rng.integers(12, size=label.size)
    depth = rng.normal(0, 0.35, label.size) + rng.normal(0, 0.15, 12)[batch]
    is_strong = np.append(rng.random(targets) < 1 / 3, False)
    columns = []
    for level in np.clip(rng.lognormal(np.log(0.04), 2.4, genes), 2e-4, 300):
        effects = is_strong * (rng.random(targets + 1) < 0.1) * rng.normal(0, 0.5, targets + 1)
        levels = np.clip(rng.lognormal(np.log(0.25), 7, label.size), 2e-4, 300) if is_bursty else mean or level
        counts = rng.poisson(levels * np.exp(depth + effects[label]) * rng.gamma(8, 1 / 8, label.size))
        counts[rng.integers(label.size)] += stray
        columns.append(sparse.csc_array(counts.astype(np.int32)[:, None]))
    names = np.array([*(f"t{k}" for k in range(targets)), "non-targeting"])
    cells = pd.DataFrame({"target": names[label], "batch": [f"b{k}" for k in batch], "log_umis": 9.6 + depth})
    cells.to_csv(folder / "perturb_seq.csv", index=False)
    sparse.save_npz(folder / "perturb_seq.npz", sparse.hstack(columns, format="csc"), compressed=False)
