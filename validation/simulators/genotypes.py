"""Null genotypes in each frequency band, for unrelated people and for sibships."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

COPIES = {"singleton": (1, 1), "very rare": (2, 10), "rare": (11, 100)}
"""The range of minor allele counts. The remaining band, "common", has frequencies from 5% up."""
BANDS = (*COPIES, "common")


def _copies(rng: np.random.Generator, band: str, count: int) -> np.ndarray:
    low, high = COPIES[band]
    return np.floor(np.exp(rng.uniform(np.log(low), np.log(high + 1), count))).astype(int)


def _matrix(people: np.ndarray, variants: np.ndarray, shape: tuple[int, int]) -> sparse.csc_array:
    matrix = sparse.csc_array((np.ones(people.size), (people, variants)), shape=shape)
    matrix.data = np.minimum(matrix.data, 2)
    return matrix


def unrelated(rng: np.random.Generator, band: str, count: int, weights: np.ndarray) -> Any:
    """People x variants. A person's allele frequency is in proportion to their weight."""
    n = weights.size
    if band == "common":
        frequency = (rng.uniform(0.05, 0.5, (count, 1)) * weights / weights.max()).astype(np.float32)
        first, second = ((rng.random((count, n), dtype=np.float32) < frequency).view(np.int8) for _ in range(2))
        return (first + second).T
    variants = np.repeat(np.arange(count), np.minimum(_copies(rng, band, count), n // 10))
    return _matrix(rng.choice(n, variants.size, p=weights / weights.sum()), variants, (n, count))


def siblings(rng: np.random.Generator, band: str, count: int, n: int, size: int) -> Any:
    """Families of `size` in consecutive rows, with alleles dropped from their parents."""
    if band == "singleton":
        return unrelated(rng, band, count, np.ones(n))
    if band == "common":
        family = np.arange(n) // size
        parents = rng.random((2, 2, count, n // size), dtype=np.float32) < rng.uniform(0.05, 0.5, (count, 1))
        first, second = (
            np.where(
                rng.integers(2, size=(count, n), dtype=bool), parent_alleles[0][:, family], parent_alleles[1][:, family]
            ).view(np.int8)
            for parent_alleles in parents
        )
        return (first + second).T
    variants = np.repeat(np.arange(count), -(-2 * _copies(rng, band, count) // size))
    founder, child = np.nonzero(rng.integers(2, size=(variants.size, size)))
    return _matrix(size * rng.integers(n // size, size=variants.size)[founder] + child, variants[founder], (n, count))


def polygenic(rng: np.random.Generator, n: int, size: int) -> tuple[np.ndarray, sparse.csc_array]:
    """Siblings' effects, of variance 1, and their GRM."""
    effect = (rng.normal(size=n // size)[np.arange(n) // size] + rng.normal(size=n)) / np.sqrt(2)
    return effect, sparse.kron(sparse.eye_array(n // size), (np.eye(size) + 1) / 2, format="csc")


def rare_variants(
    rng: np.random.Generator, people: int, sets: int, size: int, copies: tuple[float, float], linkage: float = 0.0
) -> tuple[sparse.csc_array, pd.DataFrame]:
    """People x variants, and the table that puts each run of `size` variants in a set."""
    counts = np.exp(rng.uniform(np.log(copies[0]), np.log(copies[1]), sets * size)).astype(int)
    variant = np.repeat(np.arange(sets * size), counts)
    place_in_variant = np.arange(variant.size) - np.repeat(np.cumsum(counts) - counts, counts)
    haplotypes = rng.integers(people, size=(sets, counts.max()))
    is_linked = rng.random(variant.size) < linkage
    person = np.where(is_linked, haplotypes[variant // size, place_in_variant], rng.integers(people, size=variant.size))
    genotypes = sparse.csc_array((np.ones(variant.size), (person, variant)), shape=(people, sets * size))
    genotypes.data = np.minimum(genotypes.data, 2)
    ids = np.arange(sets * size)
    return genotypes, pd.DataFrame({"set": (ids // size).astype(str), "id": ids.astype(str)})
