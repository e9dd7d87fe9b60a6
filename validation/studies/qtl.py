"""cis-QTLs: the level of genes' and pairs' p-values against permutations, under confounding, and between cell types.

Every window of a study has the same variants with the donors permuted, and the same genes. So the share of a gene's
windows that reject is the permutation p-value of the threshold, with the covariates and the fit left as they are.
Where donors are not exchangeable, each window's genotypes are drawn anew.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps
from pyspacrt.qtl import differences, pairs
from validation.harness import Skipped, Study, public_data
from validation.levels import TAIL_ERROR
from validation.simulators import qtl_studies as simulated
from validation.simulators.qtl_studies import Counts

_GENE_LEVELS, _PAIR_LEVELS = (0.05, 0.01), (1e-3, 1e-4)
_WINDOW, _GENES = 1000, 20
_RUNNING: dict[str, Any] = {"threads": 1, "progress": False, "max_signals": 1}


class Scenario(NamedTuple):
    n: int
    counts: Counts = Counts()
    genotypes: str = "linked"
    family: str = "negative_binomial"
    n_covariates: int = 25
    sibship: int = 4
    has_ancestry_pc: bool = True


SCENARIOS = {
    "80 donors": Scenario(80),
    "80 donors, sparse genes": Scenario(80, Counts(-1.5), n_covariates=10),
    "80 donors, outlying donors": Scenario(80, Counts(outliers=2)),
    "80 donors, normal scores": Scenario(80, family="gaussian"),
    "300 donors, sparse genes": Scenario(300, Counts(-3)),
    "300 donors, unequal cells": Scenario(300, Counts(0, depth_sd=1.5)),
    "300 donors, outlying donors": Scenario(300, Counts(outliers=3)),
    "300 donors, rare variants": Scenario(300, Counts(0), "rare"),
    "300 donors, eight haplotypes": Scenario(300, genotypes="haplotypes"),
    "300 donors, 1000 Genomes": Scenario(300, Counts(0), "1000genomes"),
    "300 donors, 1000 Genomes, normal scores": Scenario(300, genotypes="1000genomes", family="gaussian"),
    "1,000 donors": Scenario(1000),
    "1,000 donors, sparse genes, rare variants": Scenario(1000, Counts(-3), "rare"),
    "two ancestries, one with few cells": Scenario(300, Counts(0), "ancestries"),
    "sibships": Scenario(300, genotypes="sibships"),
    "two ancestries, 100 donors": Scenario(100, Counts(0), "ancestries", n_covariates=10),
    "two ancestries, normal scores": Scenario(300, Counts(1), "ancestries", "gaussian"),
    "pairs of siblings, sparse genes": Scenario(300, Counts(-1), "sibships", sibship=2),
    "sibships of six": Scenario(240, Counts(3), "sibships", n_covariates=10, sibship=6),
    "two ancestries, one with few cells, no PC": Scenario(300, Counts(0), "ancestries", has_ancestry_pc=False),
}
_QUICK = ("80 donors, outlying donors", "two ancestries, one with few cells")


def _real_calls(n: int, rng: np.random.Generator) -> np.ndarray:
    """The first chromosome's variants, in some of the people."""
    import pgenlib

    reader = pgenlib.PgenReader(bytes(public_data("1000genomes") / "1kg.pgen"))
    calls = np.empty((_WINDOW, reader.get_raw_sample_ct()), np.int8)
    reader.read_range(0, _WINDOW, calls)
    return np.maximum(calls[:, rng.choice(calls.shape[1], n, replace=False)], 0)


def _window_drawer(scenario: Scenario, is_minority: np.ndarray, rng: np.random.Generator) -> Callable[[], np.ndarray]:
    n = scenario.n
    if scenario.genotypes == "ancestries":
        return lambda: simulated.linked_calls(n, _WINDOW, rng, shift=rng.normal(0, 0.6, (_WINDOW, 1)) * is_minority)
    if scenario.genotypes == "sibships":
        return lambda: simulated.sibling_calls(n, _WINDOW, rng, scenario.sibship)
    calls = {
        "linked": lambda: simulated.linked_calls(n, _WINDOW, rng),
        "rare": lambda: simulated.linked_calls(n, _WINDOW, rng, least=0.5 / n),
        "haplotypes": lambda: simulated.haplotype_calls(n, _WINDOW, rng),
        "1000genomes": lambda: _real_calls(n, rng),
    }[scenario.genotypes]()
    return lambda: calls[:, rng.permutation(n)]


def _null_inputs(scenario: Scenario, n_windows: int, folder: Path, rng: np.random.Generator) -> dict[str, Any]:
    """Write the genotypes, and return the other arguments of `run_qtl`."""
    n, ids = scenario.n, simulated.donor_ids(scenario.n)
    is_minority = (np.arange(n) < n // 4) & (scenario.genotypes == "ancestries")
    draw_window = _window_drawer(scenario, is_minority, rng)
    simulated.write_genotypes(folder / "donors", np.concatenate([draw_window() for _ in range(n_windows)]))

    covariates = pd.DataFrame(rng.normal(size=(n, scenario.n_covariates)), ids).add_prefix("PC")
    if is_minority.any() and scenario.has_ancestry_pc:
        covariates["PC0"] = is_minority * 1.0
    predictor = rng.normal(0, 0.05, (_GENES, scenario.n_covariates)) @ covariates.to_numpy().T
    given: dict[str, Any] = {"family": scenario.family, "cis_distance": simulated.SPACING * (_WINDOW // 2 - 1)}
    if scenario.genotypes == "sibships":
        predictor += np.repeat(rng.normal(0, 0.5, (_GENES, n // scenario.sibship)), scenario.sibship, axis=1)
        given["grm"] = np.kron(np.eye(n // scenario.sibship), (1 + np.eye(scenario.sibship)) / 2)
    # The majority has few cells, so the minority has the larger residuals.
    log_depth = rng.normal(0, scenario.counts.depth_sd, n) - 2.5 * (is_minority.any() & ~is_minority)
    values = scenario.counts.draw(predictor, log_depth, rng)
    if scenario.family == "gaussian":
        values = simulated.normal_scores(values, log_depth)
    else:
        given["offset"] = pd.Series(log_depth, ids)
    nearest = np.repeat(_WINDOW * np.arange(n_windows) + _WINDOW // 2, _GENES)
    return given | {"expression": simulated.as_bed(np.tile(values, (n_windows, 1)), nearest), "covariates": covariates}


def _rejections(qtl: Any) -> dict[str, float]:
    genes = qtl.genes["p_value"].to_numpy().reshape(-1, _GENES)
    row = {"genes": np.isfinite(genes).sum(), "pairs": qtl.genes["n_variants"].sum()}
    row |= {f"genes {level:g}": np.sum(genes < level) for level in _GENE_LEVELS}
    row |= {f"pairs {level:g}": np.sum(qtl.results["p_value"] < level) for level in _PAIR_LEVELS}
    return row | {"worst gene": np.sum(genes < _GENE_LEVELS[0], axis=0).max()}


def _null_rows(name: str, n_windows: int) -> list[dict[str, Any]]:
    """The default test, and the same without the safeguard that the scenario calls on."""
    scenario = SCENARIOS[name]
    with tempfile.TemporaryDirectory() as scratch:
        given = _null_inputs(scenario, n_windows, Path(scratch), np.random.default_rng(list(SCENARIOS).index(name)))

        def row(test: str, **changes: Any) -> dict[str, Any]:
            qtl = ps.run_qtl(Path(scratch, "donors"), **given | _RUNNING | changes, max_p=max(_PAIR_LEVELS))
            return {"scenario": name, "test": test, **_rejections(qtl)}

        rows = [row("default")]
        if scenario.genotypes == "sibships":
            return [*rows, row("without the GRM", grm=None)]
        if scenario.genotypes == "ancestries":
            ones = np.ones(_WINDOW - 1)
            with mock.patch.multiple(pairs, _variance_ratios=lambda *_: ones, _depth_ratios=lambda *_: ones):
                return [*rows, row("without the variance ratios")]
        return [*rows, row("t-test", tail="normal")]


def _upper_bound(tests: float, level: float, checks: int) -> float:
    return stats.binom.isf(0.05 / checks, tests, TAIL_ERROR * level)


def _judge_levels(study: Study, table: pd.DataFrame, n_windows: int) -> None:
    study.rows(table)
    shown = table[["scenario", "test"]].copy()
    for kind, levels in (("genes", _GENE_LEVELS), ("pairs", _PAIR_LEVELS)):
        for level in levels:
            shown[f"{kind} {level:g}"] = table[f"{kind} {level:g}"] / (level * table[kind])
    study.show("Rejections over the level", shown)

    checks = 3 * table["scenario"].nunique()
    for level in _GENE_LEVELS:
        table[f"excess {level:g}"] = table[f"genes {level:g}"] / _upper_bound(table["genes"], level, checks)
    excess = table[[f"excess {level:g}" for level in _GENE_LEVELS]].max(axis=1)
    for (test, scenario), rows in table.groupby(["test", "scenario"], sort=False):
        if test == "default":
            study.check(f"{scenario}: genes' rejections over their upper bound", excess[rows.index].max(), high=1)
            of_one = rows["worst gene"].max() / _upper_bound(n_windows, _GENE_LEVELS[0], checks * _GENES)
            study.check(f"{scenario}: the worst gene's, over theirs", of_one, high=1)
    for test, rows in table[table["test"] != "default"].groupby("test"):
        study.check(f"{test}: genes' rejections over their upper bound, at worst", excess[rows.index].max(), low=1)


def _cell_type_row(name: str, n_genes: int, shared: float, own: float, log_mean: float) -> dict[str, Any]:
    """Three cell types with a donor effect. All have the QTL `shared`, and the rarest, which half lack, `own` too."""
    rng = np.random.default_rng(n_genes + round(100 * (shared + own + log_mean)))
    n, window = 300, 100
    calls = simulated.linked_calls(n, window * n_genes, rng, least=0.03)
    nearest = window * np.arange(n_genes) + window // 2
    covariates = pd.DataFrame(rng.normal(size=(n, 25)), simulated.donor_ids(n)).add_prefix("PC")
    of_donors = rng.normal(0, 0.4, (n_genes, n)) + shared * calls[nearest]
    tables = {}
    for cell_type, level, n_donors in (("A", 1.0, n), ("B", 0.0, n), ("C", -1.0, n // 2)):
        predictor = of_donors + own * (cell_type == "C") * calls[nearest]
        values = Counts(log_mean + level, dispersion=0.05 * 2**-level).draw(predictor, rng.normal(0, 0.6, n), rng)
        tables[cell_type] = simulated.as_bed(values[:, :n_donors], nearest)
    with tempfile.TemporaryDirectory() as scratch:
        simulated.write_genotypes(Path(scratch, "donors"), calls)

        def rejected() -> float:
            given = {"cis_distance": simulated.SPACING * (window // 2 - 1), "max_p": 1e-9, **_RUNNING}
            table = ps.run_qtl(Path(scratch, "donors"), tables, covariates, **given).differences
            assert table is not None
            return float(np.mean(table["p_value"] < _GENE_LEVELS[0]))

        row = {"scenario": name, "differs": own != 0, "rejected": rejected()}
        with mock.patch.object(differences, "_MOST_STEPS", 0):
            return row | {"without the common effect": rejected()}


def _judge_cell_types(study: Study) -> None:
    n_genes = study.size(1000, 100)
    settings = [("a strong shared QTL", 1.2, 0, 2), ("one cell type's QTL", 0, 0.5, 2)]
    if not study.quick:
        settings += [("no QTL", 0, 0, 2), ("a strong shared QTL, sparse genes", 1.2, 0, -1)]
        settings += [("a weak shared QTL", 0.2, 0, 2), ("a shared QTL, stronger in one", 0.5, 0.5, 2)]
    table = pd.DataFrame(study.in_parallel(_cell_type_row, [(name, n_genes, *rest) for name, *rest in settings]))
    study.show("Genes whose cell types differ at 0.05", table)
    bound = _upper_bound(n_genes, _GENE_LEVELS[0], len(table)) / n_genes
    for row in table.itertuples():
        limits = {"low": 2 * bound} if row.differs else {"high": bound}
        study.check(f"cell types, {row.scenario}: share rejected", row.rejected, **limits)
    unguarded = table.loc[~table["differs"], "without the common effect"].max()
    study.check("cell types, without the common effect: share of null genes rejected, at worst", unguarded, low=bound)


def run(study: Study) -> None:
    names = list(study.options["scenario"] or (_QUICK if study.quick else SCENARIOS))
    try:
        public_data("1000genomes")
    except Skipped as reason:
        study.skip("real linkage", reason)
        names = [name for name in names if SCENARIOS[name].genotypes != "1000genomes"]
    n_windows = study.size(200, 15)
    found = study.in_parallel(_null_rows, [(name, n_windows) for name in names])
    _judge_levels(study, pd.DataFrame([row for rows in found for row in rows]), n_windows)
    _judge_cell_types(study)
