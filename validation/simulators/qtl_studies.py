"""cis-QTL studies: linked genotypes, hard kinds of expression, and their files."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special

from pyspacrt.io.genotypes.plink import write_bed

SPACING = 667
"""Between variants, so that 3,000 lie within 1 Mb of a gene."""


def linked_calls(n: int, count: int, rng: np.random.Generator, least: float = 0.01, shift: Any = 0.0) -> np.ndarray:
    """Variants x donors. A haplotype is an autoregressive normal series, cut at each variant's frequency.

    Frequencies are log-uniform from `least` to 0.5. `shift` is added to the cuts, as variants x donors.
    """
    linkage, warm_up = 0.97, 200
    noise = rng.standard_normal((warm_up + count, 2, n), np.float32)
    latent = signal.lfilter([(1 - linkage**2) ** 0.5], [1, -linkage], noise, axis=0)[warm_up:]
    cuts = special.ndtri(np.exp(rng.uniform(np.log(least), np.log(0.5), (count, 1)))) + shift
    return np.sum(latent < cuts[:, None], axis=1).astype(np.int8)


def haplotype_calls(n: int, count: int, rng: np.random.Generator, founders: int = 8) -> np.ndarray:
    """Mosaics of a few founders' haplotypes, which makes many variants perfect copies of each other."""
    alleles = rng.random((count, founders)) < rng.uniform(0.05, 0.5, (count, 1))
    stretch = np.cumsum(rng.random((count, 2 * n)) < 0.002, axis=0).astype(int)
    founder = np.take_along_axis(rng.integers(founders, size=(stretch.max() + 1, 2 * n)), stretch, axis=0)
    return np.take_along_axis(alleles, founder, axis=1).reshape(count, 2, n).sum(axis=1).astype(np.int8)


def sibling_calls(n: int, count: int, rng: np.random.Generator, size: int) -> np.ndarray:
    """Sibships of this size, in a window without recombination."""
    parents = np.stack([linked_calls(n // size, count, rng, 0.02) for _ in range(2)])
    # A parent's call of 1 is put on either haplotype at random, for all its children alike.
    on_first = np.where(parents == 1, rng.integers(2, size=parents.shape), parents // 2)
    haplotypes = np.repeat(np.stack([on_first, parents - on_first]), size, axis=3)
    passed = rng.integers(2, size=(2, 1, n))
    return np.where(passed == 0, haplotypes[0], haplotypes[1]).sum(axis=0).astype(np.int8)


class Counts(NamedTuple):
    """How a study's expression is drawn."""

    log_mean: float = 2.0
    """Of the typical gene."""
    depth_sd: float = 0.5
    """Of the log library size, which follows a donor's number of cells."""
    outliers: int = 0
    """For each gene, so many donors have 15 times their mean."""
    dispersion: float = 0.2

    def draw(self, predictor: np.ndarray, log_depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`predictor` is genes x donors."""
        means = np.exp(rng.normal(self.log_mean, 0.7, (len(predictor), 1)) + predictor + log_depth)
        for row in means:
            row[rng.choice(row.size, self.outliers, replace=False)] *= 15
        return rng.poisson(means * rng.gamma(1 / self.dispersion, self.dispersion, means.shape))


def donor_ids(n: int) -> list[str]:
    return [f"d{k}" for k in range(n)]


def write_genotypes(prefix: Path, calls: np.ndarray) -> None:
    """All on chromosome 1."""
    write_bed(prefix, calls, donor_ids(calls.shape[1]), [f"v{k}" for k in range(len(calls))], SPACING, 1)


def as_bed(values: np.ndarray, nearest: np.ndarray) -> pd.DataFrame:
    """A phenotype BED of genes x donors. Each gene starts at the variant with this number, from 0."""
    starts = SPACING * (nearest + 1)
    genes = {"#chr": 1, "start": starts - 1, "end": starts, "gene_id": [f"G{k}" for k in range(len(values))]}
    return pd.concat([pd.DataFrame(genes), pd.DataFrame(values, columns=donor_ids(values.shape[1]))], axis=1)


def normal_scores(counts: np.ndarray, log_depth: np.ndarray) -> np.ndarray:
    """Each gene's rank-based inverse normal transform, after library size: the usual input of tensorQTL."""
    ranks = pd.DataFrame(counts / np.exp(log_depth)).rank(axis=1).to_numpy()
    return special.ndtri((ranks - 0.5) / counts.shape[1])


def write_study(
    folder: Path, n: int, n_genes: int, rng: np.random.Generator, counts: Counts, effect: float, between: int = 150
) -> np.ndarray:
    """Write the inputs of pyspacrt, jaxQTL and tensorQTL, with 25 covariates. Returns which genes have a QTL.

    Genes are `between` variants apart, and every fourth has a QTL with this log fold change, at a frequency over 0.15.
    """
    folder.mkdir(parents=True, exist_ok=True)
    nearest = 1500 + between * np.arange(n_genes)
    count = nearest[-1] + 1500
    calls = np.concatenate([linked_calls(n, min(50_000, count - k), rng) for k in range(0, count, 50_000)])
    write_genotypes(folder / "donors", calls)
    covariates = pd.DataFrame(rng.normal(size=(n, 25)).round(4), pd.Index(donor_ids(n), name="IID")).add_prefix("PC")
    covariates.to_csv(folder / "covariates.tsv", sep="\t")
    covariates.T.rename_axis("ID").to_csv(folder / "by_column.tsv", sep="\t")

    common = np.flatnonzero(calls.mean(axis=1) > 0.3)
    has_qtl = np.arange(n_genes) % 4 == 0
    predictor = rng.normal(0, 0.05, (n_genes, 25)) @ covariates.to_numpy().T
    predictor += effect * has_qtl[:, None] * calls[common[np.searchsorted(common, nearest)]]
    log_depth = rng.normal(0, counts.depth_sd, n)
    values = counts.draw(predictor, log_depth, rng)
    as_bed(values, nearest).to_csv(folder / "counts.bed", sep="\t", index=False)
    as_bed(normal_scores(values, log_depth).round(6), nearest).to_csv(folder / "normal.bed", sep="\t", index=False)
    return has_qtl
