"""Array genotypes with linkage, ancestry and siblings, and polygenic traits that arise from them.

The genome is a chain of haplotype blocks. Each has a pool of haplotypes, whose frequencies differ between three
populations. Parents draw from their own population's, and their children inherit with recombination between blocks.
Only the odd chromosomes have causal variants, so the even ones show the level of a test.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

_POOL = 40
_FOUNDING_HAPLOTYPES = 6
_SWITCH = 0.1
"""Along a block, a haplotype of the pool changes the founding haplotype that it copies with this chance a variant."""
_RECOMBINATION = 0.05
_POPULATION_SHARES = (0.7, 0.2, 0.1)
_POPULATION_MEANS = np.array([0, 0.5, -0.4])
_CONCENTRATION = 60
"""Of the pools' frequencies in a population. It gives an Fst near 0.015."""
_MISSING = 0.01
COVARIATES = ["age", "PC1", "PC2"]


class Architecture(NamedTuple):
    heritability: float = 0.4
    causal_share: float = 0.1
    """Of the variants of the odd chromosomes."""
    frequency_power: float = -1.0
    """An allele's squared effect goes with this power of 2 f (1 - f)."""
    major_share: float = 0.0
    """Of the heritability, in one variant in the middle of chromosome 1."""


class Truth(NamedTuple):
    genetic: np.ndarray
    """Traits x 22 chromosomes x samples: the parts of the genetic values."""
    is_causal: np.ndarray
    """Traits x variants."""


def write(
    folder: Path,
    n: int,
    n_variants: int,
    architectures: list[Architecture],
    seed: int,
    related_share: float = 0.3,
    major_region: int = 0,
) -> Truth:
    """Write array.bed and traits.tsv, with the traits q1, y1 (10% cases), r1 (1% cases), event1 and time1, q2, ...

    `related_share` of the samples are in sibships of four. Each trait lacks 5% to 25% of them. `major_region` is the
    number of variants in one block of long-range linkage on chromosome 1, as in the MHC.
    """
    rng = np.random.default_rng([41, seed])
    folder.mkdir(parents=True, exist_ok=True)
    n_siblings = int(n * related_share) // 4 * 4
    family = rng.permutation(np.append(np.arange(n_siblings) // 4, np.arange(n_siblings, n)))
    population = rng.choice(3, n, p=_POPULATION_SHARES)[family]
    chromosome = 1 + 22 * np.arange(n_variants) // n_variants

    shares = np.array([[architecture.causal_share] for architecture in architectures])
    is_causal = (rng.random((len(architectures), n_variants)) < shares) & (chromosome % 2 == 1)
    genetic = np.zeros((len(architectures), 22, n), np.float32)
    major = np.zeros(n)
    with open(folder / "array.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for number in range(1, 23):
            on_chromosome = np.flatnonzero(chromosome == number)
            middle = on_chromosome[on_chromosome.size // 2]
            grandparent = rng.integers(2, size=(2, n))
            for variants in _blocks(on_chromosome, major_region * (number == 1), rng):
                pool = _pool(variants.size, rng)
                grandparent ^= rng.random((2, n)) < _RECOMBINATION
                first, second = _haplotypes(family, population, grandparent, rng)
                bed.write(_packed(pool.take(first, axis=1) + pool.take(second, axis=1), rng))

                scores = _effects(pool, is_causal[:, variants], architectures, rng) @ pool
                genetic[:, number - 1] += scores[:, first] + scores[:, second]
                if number == 1 and middle in variants:
                    commonest = pool[np.argmax(pool.std(axis=1))]
                    major = commonest[first] + 1.0 * commonest[second]

    for parts, architecture in zip(genetic, architectures, strict=True):
        parts -= parts.mean(axis=1, keepdims=True)
        parts *= np.sqrt(1 - architecture.major_share) / max(parts.sum(axis=0).std(), 1e-9)
        parts[0] += np.sqrt(architecture.major_share) * (major - major.mean()) / major.std()
        parts *= np.sqrt(architecture.heritability)

    ids = [f"s{k}" for k in range(n)]
    (folder / "array.fam").write_text("".join(f"{name} {name} 0 0 0 -9\n" for name in ids))
    (folder / "array.bim").write_text("".join(f"{c} v{k} 0 {k + 1} A G\n" for k, c in enumerate(chromosome)))
    table = _traits(genetic.sum(axis=1), architectures, population, rng)
    table.insert(0, "IID", ids)
    table.insert(0, "FID", ids)
    table.to_csv(folder / "traits.tsv", sep="\t", index=False, na_rep="NA", float_format="%.6g")
    return Truth(genetic, is_causal)


def _blocks(variants: np.ndarray, major_region: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A chromosome's haplotype blocks, of 10 to 60 variants but for the major region."""
    ends = np.cumsum(rng.integers(10, 60, variants.size))
    is_outside = np.abs(ends - variants.size / 2) >= major_region / 2
    return np.split(variants, ends[(ends < variants.size) & is_outside])


def _pool(size: int, rng: np.random.Generator) -> np.ndarray:
    """Variants x haplotypes: mosaics of a few founding ones, with mutations."""
    founders = rng.random((size, _FOUNDING_HAPLOTYPES)) < rng.beta(0.8, 1.6, (size, 1))
    switches = np.cumsum(rng.random((size, _POOL)) < _SWITCH, axis=0)
    copied = rng.integers(_FOUNDING_HAPLOTYPES, size=(size + 1, _POOL))[switches, np.arange(_POOL)]
    pool = np.take_along_axis(founders, copied, axis=1) ^ (rng.random((size, _POOL)) < 0.03)
    is_constant = pool.all(axis=1) | ~pool.any(axis=1)
    pool[is_constant, rng.integers(_POOL, size=is_constant.sum())] ^= True
    return pool.astype(np.uint8)


def _haplotypes(
    family: np.ndarray, population: np.ndarray, grandparent: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """2 x samples: places in a block's pool. `grandparent` says which of its two each parent passes on."""
    frequencies = rng.dirichlet(np.full(_POOL, _CONCENTRATION / _POOL), 3)
    by_quantile = np.array([np.searchsorted(np.cumsum(row), (np.arange(1024) + 0.5) / 1024) for row in frequencies])
    of_parents = rng.integers(1024, size=(2, 2 * family.size), dtype=np.int16)
    quantiles = np.take_along_axis(of_parents, 2 * family + grandparent, axis=1)
    return by_quantile[population, quantiles].clip(max=_POOL - 1)


def _effects(
    pool: np.ndarray, is_causal: np.ndarray, architectures: list[Architecture], rng: np.random.Generator
) -> np.ndarray:
    """Traits x variants."""
    powers = np.array([[architecture.frequency_power] for architecture in architectures])
    return is_causal * rng.normal(size=is_causal.shape) * pool.var(axis=1) ** (powers / 2)


def _packed(dosages: np.ndarray, rng: np.random.Generator) -> bytes:
    """The .bed records of variants x samples, with some calls missing."""
    n = dosages.shape[1]
    codes = np.zeros((len(dosages), -(-n // 4) * 4), np.uint8)
    codes[:, :n] = 3 - dosages - (dosages >> 1)
    codes[np.arange(len(codes))[:, None], rng.integers(n, size=(len(codes), int(n * _MISSING)))] = 1
    words = codes.view("<u4")
    return (words * np.uint32(0x01041040) >> 24).astype(np.uint8).tobytes()


def _traits(
    genetic: np.ndarray, architectures: list[Architecture], population: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """All the kinds of trait come from one liability, which also has age and ancestry in it."""
    n = population.size
    age = rng.normal(size=n)
    columns = {"age": age}
    for k in (1, 2):
        columns[f"PC{k}"] = (population == k) + rng.normal(0, 0.02, n)
    for k, (value, architecture) in enumerate(zip(genetic, architectures, strict=True), 1):
        noise = rng.normal(0, np.sqrt(1 - architecture.heritability), n)
        liability = value + noise + 0.3 * age + _POPULATION_MEANS[population]
        onset = rng.exponential(size=n) ** 0.3 * np.exp(-0.7 * (liability - special.ndtri(0.9)))
        follow_up = rng.uniform(0.5, 1.5, n)
        is_known = rng.random(n) > rng.uniform(0.05, 0.25)
        traits = {
            f"q{k}": liability,
            f"y{k}": liability > np.quantile(liability, 0.9),
            f"r{k}": liability > np.quantile(liability, 0.99),
            f"event{k}": onset < follow_up,
            f"time{k}": np.minimum(onset, follow_up),
        }
        columns |= {name: np.where(is_known, values, np.nan) for name, values in traits.items()}
    return pd.DataFrame(columns)
