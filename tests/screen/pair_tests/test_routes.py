"""The routes that cost a pair only its treated cells, and the fits that start from a sketch."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pyspacrt as ps
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.sketch import Sketch
from pyspacrt.screen.pair_tests import low_rank
from validation.rungs import counted_pairs, exact_where, with_summaries
from validation.simulators.hard_cases import SOURCES, barely_detected, batched_screen, stray_cells

Y, X, Z = batched_screen(np.random.default_rng(0), batches=12, targets=60).args


def logs(table):
    return -np.log(10) * table["neg_log_10_p_value"].to_numpy()


@pytest.fixture(scope="module")
def from_all_terms():
    with with_summaries(False):
        return ps.run_screen(Y, X, Z)


@pytest.fixture(scope="module")
def exact(from_all_terms):
    """For the genes with the fewest counts, whose pairs may be conditioned on their expressing cells."""
    with with_summaries(False), exact_where(from_all_terms["z"].to_numpy()[: 3 * X.shape[1]]):
        return ps.run_screen(Y, X, Z)


def largest_gap(table, from_all_terms, exact):
    gaps = np.abs(logs(table) - logs(from_all_terms))
    return np.minimum(gaps, np.abs(logs(table) - logs(exact))).max()


def test_most_pairs_are_settled_from_summaries_and_all_are_within_one_percent(from_all_terms, exact):
    with with_summaries(), counted_pairs() as counts:
        table = ps.run_screen(Y, X, Z)
    assert counts["past_bins"] < counts["past_cumulants"] / 2 < counts["pairs"] / 4
    assert largest_gap(table, from_all_terms, exact) < 0.01
    assert ((table["fold_change"] - from_all_terms["fold_change"]).abs() / table["se_fold_change"]).max() < 0.005
    assert logs(table).min() < -50 and "exact" in set(table["tail"])


def test_a_basis_that_is_too_small_is_noticed(from_all_terms, exact, monkeypatch):
    monkeypatch.setattr(low_rank, "_most_vectors", lambda design: 5)
    with with_summaries():
        assert largest_gap(ps.run_screen(Y, X, Z), from_all_terms, exact) < 0.01
        monkeypatch.setattr(low_rank, "_SAFETY", 0.0)
        assert largest_gap(ps.run_screen(Y, X, Z), from_all_terms, exact) > 0.03


@pytest.mark.slow
def test_threads_memory_and_shards_change_nothing(tmp_path, cli):
    inputs = {"assignments": X, "cells": Z, "calibration_pairs": 0, "format": "parquet", "report": False}
    with with_summaries(), pytest.warns(UserWarning):
        whole = ps.analyze_screen(Y, **inputs, out=tmp_path / "whole", threads=2).results
        for shard in ("1/2", "2/2"):
            ps.analyze_screen(Y, **inputs, out=tmp_path / "parts", threads=1, memory="520M", shard=shard)
    cli("merge", tmp_path / "parts", "--no-report")
    pd.testing.assert_frame_equal(ps.read_run(tmp_path / "parts").results, whole, rtol=1e-9)


def test_fits_from_a_sketch_are_the_maximum_likelihood_ones():
    design = build_design(parse_covariates(Z, len(Z)))
    sketch, order = Sketch.of(design.presorted()), design.order
    counts = np.ascontiguousarray(Y[order].T, np.float32)
    fits, _ = sketch.fit_counts(counts, "two_step", np.empty_like(counts))
    for y, fit in zip(counts, fits, strict=True):
        assert fit.dispersion == pytest.approx(
            fit_glm(design.presorted(), y.astype(float), "negative_binomial").dispersion, rel=2e-3, abs=1e-4
        )
    matrix, k = design.presorted().matrix(), int(np.argsort(counts.sum(axis=1))[-3])
    theirs = sm.GLM(counts[k], matrix, sm.families.NegativeBinomial(alpha=fits[k].dispersion)).fit(tol=1e-12)
    np.testing.assert_allclose(fits[k].mean, theirs.fittedvalues, rtol=2e-4)
    x = X[order, 1]
    (beta,), _ = sketch.fit_indicators([np.flatnonzero(x)])
    theirs = sm.GLM(x * 1.0, matrix, sm.families.Binomial()).fit(tol=1e-12)
    assert np.abs((beta[:-1] - theirs.params) / theirs.bse).max() < 2e-3


@pytest.mark.parametrize("controls", [{}, {"control_targets": ["0"], "gene_fit": "once"}])
def test_log_counts_take_the_same_routes(controls):
    rng = np.random.default_rng(1)
    label, depth = np.maximum(rng.integers(-20, 20, 4000), 0), rng.normal(size=4000)
    y = rng.poisson(np.exp(depth / 2 - (label == 3))[:, None] * rng.lognormal(np.linspace(-2, 4, 10), 1, (4000, 10)))
    arguments = y, np.eye(20)[label], depth
    with with_summaries():
        summarised = ps.run_screen(*arguments, **controls, transform="log")
    by_terms, raw = ps.run_screen(*arguments, **controls, transform="log"), ps.run_screen(*arguments, **controls)
    np.testing.assert_allclose(logs(summarised), logs(by_terms), atol=0.01, rtol=0)
    for table in (summarised, by_terms):
        np.testing.assert_allclose(table["fold_change"], raw["fold_change"], rtol=2e-3)
    if controls:
        by_pair = ps.run_screen(*arguments, control_targets=["0"], transform="log")
        np.testing.assert_allclose(by_terms["z"], by_pair["z"], atol=0.15, rtol=0.03)


def test_the_other_targets_load_needs_no_fit_for_each_pair(monkeypatch):
    rng, n = np.random.default_rng(2), 3000
    load = rng.gamma(2, 0.5, (n, 1))
    x = rng.random((n, 8)) < np.minimum(0.15 * load, 0.9)
    y = rng.poisson(rng.lognormal(0, 1.5, 20) * np.sqrt(load) * np.where(x[:, :1] & (np.arange(20) < 4), 0.5, 1))
    options = {"assignments": x, "guide_load": "others", "adjust_depth": False, "moi": "high", "calibration_pairs": 0}
    monkeypatch.setattr("pyspacrt.screen.pair_tests.job._MOST_PAIR_FITS", 0)
    with pytest.warns(UserWarning, match="No label marks control"):
        by_pair = ps.analyze_screen(y, **options, gene_fit="pair").results
        with counted_pairs() as counts:
            shared = ps.analyze_screen(y, **options).results
        with with_summaries():
            summarised = ps.analyze_screen(y, **options).results
    assert counts["pairs"] == len(shared) and (shared["n_nonzero_cntrl"] == by_pair["n_nonzero_cntrl"]).all()
    np.testing.assert_allclose(logs(summarised), logs(shared), atol=0.01, rtol=0)
    np.testing.assert_allclose(shared["z"], by_pair["z"], atol=0.02, rtol=0.01)


@pytest.mark.parametrize("source", [barely_detected, stray_cells])
@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_pairs_with_decisive_terms_are_near_exact_without_the_plain_engine(source, alternative):
    scan = partial(source(np.random.default_rng(3)), alternative=alternative)
    with with_summaries(), counted_pairs() as counts:
        table = scan()
    whole = scan()
    differs = np.abs(logs(table) - logs(whole)) > 0.01
    with exact_where(whole["z"].to_numpy()[differs]):
        exact = scan()
    np.testing.assert_allclose(logs(table)[differs], logs(exact)[differs], atol=0.05, rtol=0)
    # The whole sum's saddlepoint is far off for some of them.
    assert np.abs(logs(whole) - logs(exact))[differs].max() > 0.3 and counts["plain"] <= 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("source", "number", "alternative", "row"),
    [
        pytest.param("sparse_screen", 7, "greater", 277, id="the other terms pass a decisive one"),
        pytest.param("sparse_screen", 22, "less", 86, id="one event, from a crowded bin"),
        pytest.param("barely_detected", 41, "two-sided", 193, id="a bin of two cells, under a steep tilt"),
        pytest.param("barely_detected", 6, "less", 44, id="the other terms are three events"),
        pytest.param("stray_cells", 13, "two-sided", 7, id="a treated stray cell hides the tilt"),
    ],
)
def test_hard_pairs_of_a_summarised_run_are_near_exact(source, number, alternative, row):
    scan = SOURCES[source](np.random.default_rng([12, list(SOURCES).index(source), number]))
    with with_summaries():
        found = scan(alternative=alternative)
    with exact_where(scan(alternative=alternative)["z"].to_numpy()[[row]]):
        exact = scan(alternative=alternative)
    assert found["p_value"][row] == pytest.approx(exact["p_value"][row], rel=0.03, abs=0)


def test_without_covariates_a_barely_detected_genes_ties_are_counted():
    sizes, counts = np.r_[np.arange(20, 44, 2), 3000], np.zeros((3372, 1))
    counts[-9:] = 1
    targets = np.eye(13)[np.repeat(np.arange(13), sizes)][:, :12]
    with with_summaries():
        found = ps.run_screen(counts, targets, alternative="less")["p_value"]
    # No expressing cell is drawn, and at least as many others as were observed.
    chances = sizes[:12] / 3372
    np.testing.assert_allclose(found, (1 - chances) ** 9 * stats.binom.sf(sizes[:12] - 1, 3363, chances), rtol=0.01)
