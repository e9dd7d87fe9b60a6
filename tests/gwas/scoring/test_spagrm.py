"""The law of relatives' genotypes against Mendel's, and its tails against gene dropping."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
from pyspacrt.gwas.scoring.inherited_law import InheritedLaw
from pyspacrt.models import inheritance
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.options import TailOptions

NUCLEAR = np.array([[1, 0, 0.5, 0.5], [0, 1, 0.5, 0.5], [0.5, 0.5, 1, 0.5], [0.5, 0.5, 0.5, 1]])


def dropped(rng, frequency, shape):
    """Two parents and their two children, in the last axis."""
    parents = rng.random((2, 2, *shape)) < frequency
    children = [sum(np.where(rng.random(shape) < 0.5, own[0], own[1]).astype(np.int8) for own in parents) for _ in "12"]
    return np.stack([*parents.sum(axis=1, dtype=np.int8), *children], axis=-1)


def test_a_law_of_blocks_against_enumeration():
    outcomes = [np.array([[0, 0], [1, 2], [2, 1]]), np.array([[0], [3]]), np.array([[0, 1, 1], [1, 0, 0]])]
    chances, a = [[0.7, 0.2, 0.1], [0.9, 0.1], [0.4, 0.6]], np.array([1.0, -0.3, 0.8, 0.5, 2.0, -1.1])
    law = ps.laws.Blocks(outcomes, chances)
    rows = list(product(range(3), range(2), range(2)))
    totals = np.array([np.concatenate([own[k] for own, k in zip(outcomes, row, strict=True)]) @ a for row in rows])
    masses = np.array([np.prod([own[k] for own, k in zip(chances, row, strict=True)]) for row in rows])
    for s in totals - masses @ totals:
        expected = masses[totals - masses @ totals >= s - 1e-9].sum()
        assert ps.tail_probability(law, a, s, tail="exact").pvalue == pytest.approx(expected, rel=1e-6)
    assert np.allclose(law.sample((50_000, 6), rng=0).mean(axis=0), law.mean, atol=0.02)


def test_founders_alleles_follow_mendel():
    found = inheritance.founder_alleles(NUCLEAR[np.triu_indices(4, 1)][None], 4)[0]
    has_one_parent = inheritance.subsets(4)[:, :2].sum(axis=1) == 1
    assert np.allclose(found, has_one_parent / 2, atol=0.01)
    assert np.allclose(inheritance.founder_alleles(np.full((1, 10), 0.5), 5), 4 / 32, atol=1e-6)


def test_two_siblings_genotypes_follow_mendel():
    outcomes, masses = inheritance.joint_genotypes(np.array([0.5]), np.array([0.25]), 2, 0.3)
    assert masses[(outcomes == 2).all(axis=1)] == pytest.approx(0.3**2 * 1.3**2 / 4)
    outcomes, masses = inheritance.joint_genotypes(np.array([0.5]), np.array([0.0]), 2, 0.3)
    assert masses[np.ptp(outcomes, axis=1) == 2] == pytest.approx([0, 0], abs=1e-12)


def test_a_large_family_is_cut_at_its_weakest_links():
    matrix = np.kron(np.eye(2), np.full((6, 6), 0.375)) + 0.125
    (members,) = inheritance.families(sparse.csr_array(matrix))
    assert members.tolist() == [list(range(6)), list(range(6, 12))]


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "giant"), [(0.003, 0), (0.05, 0), (0.3, 12)])
def test_tails_against_gene_dropping(frequency, giant):
    rng, count = np.random.default_rng(1), 60
    residual = rng.exponential(size=(count, 1)) ** 2 * rng.uniform(0.3, 1, (count, 4))
    residual[0] += giant
    residual = (residual - residual.mean()).ravel()
    grm = sparse.csr_array(np.kron(np.eye(count), NUCLEAR))
    total = InheritedLaw(residual, np.zeros(residual.size, int), grm, 0 * grm).total(np.array([frequency]))
    drawn = np.concatenate(
        [dropped(rng, frequency, (25_000, count)).reshape(-1, 4 * count) @ residual for _ in range(8)]
    )
    assert (total.sd * total.unit) ** 2 == pytest.approx(
        2 * frequency * (1 - frequency) * residual @ grm @ residual, rel=0.02
    )
    for level in (1e-2, 1e-3):
        s = np.quantile(drawn, 1 - level) * 0.999
        found = evaluate(total, s, TailOptions("greater")).pvalue
        assert found == pytest.approx(np.mean(drawn >= s), rel=0.3)


@pytest.fixture(scope="module")
def cohort():
    rng, count = np.random.default_rng(2), 300
    genotypes = np.column_stack([dropped(rng, f, (count,)).ravel() for f in np.geomspace(0.004, 0.5, 30)])
    y = np.repeat(rng.normal(size=count), 4) + rng.normal(size=4 * count) + 0.5 * genotypes[:, -1]
    return genotypes, y, sparse.kron(sparse.eye_array(count), NUCLEAR, format="csc")


def test_the_published_variance_and_swapped_alleles(cohort):
    genotypes, y, grm = cohort
    options = {"method": "spagrm", "grm": grm, "residuals": True}
    residual, frequency = y - y.mean(), genotypes.mean(axis=0) / 2
    expected = residual @ genotypes / np.sqrt(2 * frequency * (1 - frequency) * (residual @ grm @ residual))
    assert np.allclose(ps.run_gwas(genotypes, y, published=True, **options)["z"], expected)
    table, swapped = (ps.run_gwas(own, y, normal_below=0, **options) for own in (genotypes, 2 - genotypes))
    assert np.allclose(table["p_value"], swapped["p_value"], rtol=1e-3, atol=0)
    assert np.allclose(table["beta"], -swapped["beta"]) and table["p_value"].idxmin() == 29


def test_ibd_tells_a_parent_from_a_sibling(cohort):
    genotypes, y, grm = cohort
    y = y + np.r_[40, 0, -40, np.zeros(y.size - 3)]
    genotypes = genotypes[:, -1].copy()
    genotypes[[0, 2]] = 2, 0  # which siblings can have, but a parent and child cannot
    options = {"method": "spagrm", "grm": grm, "residuals": True, "published": True}
    as_parent = pd.DataFrame({"ID1": [0, 1], "ID2": [2, 2], "pa": 0.0})
    assert (
        ps.run_gwas(genotypes, y, ibd=as_parent, **options)["p_value"][0]
        < ps.run_gwas(genotypes, y, **options)["p_value"][0] / 2
    )
    with pytest.raises(ps.InputError, match="needs grm"):
        ps.run_gwas(genotypes, y, method="spagrm", residuals=True)
