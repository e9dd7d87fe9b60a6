"""SKAT's p-values and power, beside resampling of the same statistic and beside R's SKAT, on real linkage too."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import pyspacrt as ps
import pyspacrt_r
from pyspacrt.io.genotypes.formats import open_genotypes
from pyspacrt.io.genotypes.source import VariantFilter
from validation.harness import Skipped, Study, public_data
from validation.levels import excess, over_the_level, rejections
from validation.simulators.genotypes import rare_variants
from validation.simulators.skat_resampling import resampled_statistics, weighted

_LEVEL = 1e-4
_R_SKAT = "R's robust SKAT"
_TRAITS_FOR_SLOW_TESTS = 200
"""For R's SKAT, and for sets of over 40 variants."""
_SETTINGS = {
    "real linkage, 10 variants": (10, None, 0.02, 4, 9.0),
    "real linkage, 40 variants": (40, None, 0.02, 6, 7.0),
    "real linkage, 200 variants": (200, None, 0.05, 15, 4.0),
    "linked, 12 variants": (12, 0.5, 0.01, 3, 9.0),
    "unlinked, 20 variants": (20, 0.0, 0.01, 5, 9.0),
    "unlinked, 500 variants": (500, 0.0, 0.03, 40, 3.5),
}
"""A set's size, its simulated linkage, the share of cases, and how many variants raise the risk by what factor."""


def real_rare_variants() -> np.ndarray:
    """People x the 1000 Genomes example's variants with over 10 copies and a frequency under 5%, in order."""
    source = open_genotypes([public_data("1000genomes") / "1kg.pgen"], VariantFilter())
    columns = []
    for piece in (piece for number in range(source.block_count) for piece in source.block(number).pieces()):
        for k in range(len(piece.variants)):
            rows, values = piece.genotypes.carriers(k)
            columns.append(np.bincount(rows, np.abs(np.nan_to_num(values)), len(source.samples)))
    return np.column_stack([column for column in columns if 10 < column.sum() < 0.1 * column.size])


def _genotypes(name: str, rng: np.random.Generator) -> np.ndarray:
    size, linkage = _SETTINGS[name][:2]
    if linkage is None:
        return real_rare_variants()[:, 600 - 2 * size : 600 - size]
    return rare_variants(rng, 5000, 1, size, (14, 70), linkage)[0].toarray()


def _both_skats(genotypes: np.ndarray, traits: np.ndarray, traits_for_r: int) -> dict[str, np.ndarray]:
    options: dict[str, Any] = {"sets": {"set": range(genotypes.shape[1])}, "tests": "skat", "collapse_mac": 0}
    found = {
        "pyspacrt": ps.run_set_tests(sparse.csc_array(genotypes), traits, threads=1, **options)["p_value"].to_numpy()
    }
    if traits_for_r:
        from pyspacrt_r._session import call_r

        first = traits[:, :traits_for_r]
        found[_R_SKAT] = call_r("skat_by_trait", packages=("SKAT",), genotypes=genotypes, traits=first)
    return found


def _null_rejections(name: str, number: int) -> list[dict[str, Any]]:
    """Of 500 traits, on the genotypes and with the cases that the setting's power has."""
    genotypes = _genotypes(name, np.random.default_rng([23, list(_SETTINGS).index(name)]))
    is_case = np.arange(len(genotypes)) < round(_SETTINGS[name][2] * len(genotypes))
    traits = np.random.default_rng([25, number]).permuted(np.tile(is_case * 1.0, (500, 1)), axis=1).T
    return [{"set": name, "test": test, **rejections(p)} for test, p in _both_skats(genotypes, traits, 500).items()]


def _compare_levels(study: Study, name: str) -> None:
    tasks = [(name, number) for number in range(8)]
    table = pd.DataFrame([row for rows in study.in_parallel(_null_rejections, tasks) for row in rows])
    study.show("Null rejections over the level", over_the_level(table, ["set", "test"]).dropna(axis=1, how="all"))
    study.check(f"{name}: SKAT's rejections over their bound", excess(table.query("test == 'pyspacrt'"), 2)[0], high=1)


def _setting(name: str, traits: int, draws: int, with_r: bool) -> tuple[dict[str, Any], np.ndarray]:
    """Power; and our p-values over resampling's, where that has 100 draws as large and is under 0.01."""
    size, _, share, causal, risk = _SETTINGS[name]
    rng = np.random.default_rng([23, list(_SETTINGS).index(name)])
    genotypes = _genotypes(name, rng)
    n = len(genotypes)
    traits = traits if size <= 40 else min(traits, _TRAITS_FOR_SLOW_TESTS)
    cases = round(share * n)
    planted = np.zeros((n, traits))
    for trait in planted.T:
        odds = risk ** genotypes[:, rng.choice(size, causal, replace=False)].any(axis=1)
        trait[rng.choice(n, cases, replace=False, p=odds / odds.sum())] = 1
    null = np.sort(resampled_statistics(genotypes, planted[:, 0], draws, rng))
    observed = np.square(planted.T @ weighted(genotypes)).sum(axis=1)
    resampled = (draws + 1 - np.searchsorted(null, observed * (1 - 1e-9))) / (draws + 1)
    found = {
        "resampling": resampled,
        **_both_skats(genotypes, planted, _TRAITS_FOR_SLOW_TESTS * (with_r and size <= 200)),
    }
    power = {test: float(np.mean(p_values < _LEVEL)) for test, p_values in found.items()}
    return {"set": name, **power}, (found["pyspacrt"] / resampled)[(resampled > 100 / draws) & (resampled < 0.01)]


def compare_with_resampling(study: Study) -> None:
    names = list(_SETTINGS)[: study.size(len(_SETTINGS), 4)]
    try:
        public_data("1000genomes")
    except Skipped as reason:
        study.skip("the sets with real linkage", reason)
        names = [name for name in names if _SETTINGS[name][1] is not None]
    try:
        study.versions["SKAT"] = pyspacrt_r.package_version("SKAT")
    except pyspacrt_r.RUnavailableError as error:
        study.skip("the power of R's SKAT", error)
    sizes = study.size(1000, 40), study.size(1_000_000, 100_000), "SKAT" in study.versions and not study.quick
    rows = []
    for row, ratios in study.in_parallel(_setting, [(name, *sizes) for name in names]):
        low, middle, high = np.quantile(ratios, [0, 0.5, 1]) if ratios.size else [np.nan] * 3
        rows.append(row | {"least_ratio": low, "median_ratio": middle, "greatest_ratio": high})
        if not study.quick:
            study.check(f"{row['set']}: SKAT's power over resampling's", row["pyspacrt"] / row["resampling"], low=0.8)
    study.show(f"Power at {_LEVEL:g}, and p-values under 0.01 over those of resampling", table := pd.DataFrame(rows))
    study.check("SKAT's p-value over resampling's, at least", table["least_ratio"].min(), low=0.5)
    study.check("SKAT's p-value over resampling's, at most", table["greatest_ratio"].max(), high=2.5)
    if sizes[2]:
        _compare_levels(study, names[0])  # R takes a fifth of a second for each.
