"""Speed and memory, as ratios to peers in the same run. Nothing else should be running."""

import compileall
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmwrite

import pyspacrt as ps
from validation.against_r import sceptre
from validation.benchmarks.benchmark import Benchmark
from validation.benchmarks.cohort_speed import CohortBenchmark
from validation.benchmarks.imputed_speed import ImputedBenchmark
from validation.benchmarks.measure import PYSPACRT, machine, measure, probe
from validation.harness import Study
from validation.simulators.workloads import save_perturb_seq, save_unfiltered

_RELEASE_0_2_0 = "8073173"


class _ScreenBenchmark(Benchmark):
    def single_tests(self) -> None:
        found = probe("single", self.has_r("spacrt"))
        if "r" in found:
            self.ratio("single test", found["ours"], "R spacrt", found["r"], 94)
        small, large = probe("exact", 5000), probe("exact", self.study.size(200_000, 20_000))
        self.study.check(
            f"exact tail at n = 5,000: slowest of 24, in seconds (median {small['median']:.3g})",
            small["slowest"],
            high=0.25,
        )
        self.study.check(
            f"exact tail at large n: megabytes (median {large['median']:.3g} s, slowest {large['slowest']:.3g} s)",
            large["megabytes"],
            high=400,
        )
        baseline = measure([sys.executable, "-c", "import pandas, scipy.special"], 5).seconds
        for name, arguments in (
            ("import pyspacrt", [sys.executable, "-c", "import pyspacrt"]),
            ("pyspacrt --help", [*PYSPACRT, "--help"]),
        ):
            self.ratio(name, measure(arguments, 5).seconds, "importing pandas and scipy.special", baseline, 1)

    def from_r(self) -> None:
        """The cis workload as a sceptre_object, through `run_discovery_analysis`."""
        if not self.has_r("sceptre"):
            return
        screen = ps.simulate.screen(self.study.size(207_324, 20_000), n_pairs=self.study.size(1668, 100), rng=1)
        for name, matrix in (("counts", screen.counts), ("guides", screen.perturbations)):
            mmwrite(self.folder / f"{name}.mtx", sparse.coo_array(matrix.T).astype(int))
        for name, labels in (("genes", screen.gene_names), ("targets", screen.target_names)):
            (self.folder / f"{name}.txt").write_text("\n".join([*labels, ""]))
        screen.covariates.to_csv(self.folder / "covariates.tsv", sep="\t", index=False)
        screen.pairs[["response_id", "grna_target"]].to_csv(self.folder / "listed.tsv", sep="\t", index=False)
        ps.run_screen(*screen[:4], gene_names=screen.gene_names, target_names=screen.target_names)  # compiles
        pairs, seconds = sceptre.both_ways(self.folder, "cis")
        self.ratio("cis from R, with Python's start", seconds["first"], "sceptre", seconds["sceptre"], 60)
        self.ratio("cis from R, in a later call", seconds["later"], "sceptre", seconds["sceptre"], 60)
        self.study.show("cis from R, beside sceptre", pd.DataFrame([sceptre.agreement(pairs)]))

    def screens(self) -> None:
        study, folder, cells = self.study, self.folder, self.study.size(207_324, 20_000)
        self._save(ps.simulate.screen(cells, rng=1))
        python, one = study.options["peer_python"], {"threads": 1}
        has_peer = subprocess.run([python, "-c", "import pysceptre"], capture_output=True).returncode == 0
        for name, genes, target in (("grid", 100, 300), ("cis", None, 120)):
            ours = probe("screen", folder, genes, one)
            study.check(f"{name}: megabytes above the input ({ours['seconds']:.3g} s)", ours["megabytes"], high=1024)
            if has_peer:
                theirs = probe("pysceptre", folder, genes, python=python)
                study.versions["pysceptre"] = theirs["version"]
                self.ratio(name, ours["seconds"], "pysceptre", theirs["seconds"], target)
            else:
                study.skip(
                    f"{name} against pysceptre", "pip install pysceptre numba, and name that Python in --peer-python"
                )
        unchecked = probe("screen", folder, None, one | {"tail": "saddlepoint"})["seconds"]
        auto = probe("screen", folder, None, one | {"tail": "auto"})["seconds"]
        self.ratio("cis with tail='auto'", auto, "cis with tail='saddlepoint'", unchecked, 0.5)
        whole = probe("whole_screens", folder)
        for name in ("the default depth and guide noise", "those, and the other targets' guide load"):
            self.ratio(f"cis with {name}", whole[name], "the plain run", whole["plain"], 0.5)
        self.ratio("cis in four groups", whole["groups"], "none", whole["the default depth and guide noise"], 1 / 3)
        self.ratio(
            "cis with 50 batch columns",
            probe("screen", folder, None, one, 50)["seconds"],
            "cis",
            ours["seconds"],
            7 / 57,
        )
        with ThreadPoolExecutor() as pool:
            apart = max(
                timing["seconds"] for timing in pool.map(lambda _: probe("screen", folder, None, one), range(2))
            )
        possible = 2 * ours["seconds"] / apart
        study.note(f"Two independent processes get {possible:.2f} times the work done.")
        self.ratio(
            "cis on two threads",
            probe("screen", folder, None, {"threads": 2})["seconds"],
            "one thread",
            ours["seconds"],
            min(1.7, possible),
        )
        self.kernels()

    def small_screen(self) -> None:
        """Against release 0.2.0, which a git checkout of the project holds."""
        data = ps.simulate.screen(self.study.size(207_324, 20_000), 64, 30, rng=1)
        self._save(data)
        arguments = ["git", "-C", str(Path(__file__).parents[2]), "archive", _RELEASE_0_2_0, "pyspacrt"]
        if not shutil.which("git") or (archive := subprocess.run(arguments, capture_output=True)).returncode:
            self.study.skip("a small screen against release 0.2.0", "run this in a git checkout")
            return
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(self.folder / "released", filter="data")
        ours, theirs = (
            probe("screen", self.folder, None, {"threads": 1}, 0, source)["seconds"]
            for source in (None, self.folder / "released")
        )
        self.ratio("64 genes and 30 targets", ours, "release 0.2.0", theirs, 1)

    def _save(self, data: Any) -> None:
        for name in ("counts", "perturbations"):
            sparse.save_npz(self.folder / name, getattr(data, name), compressed=False)
        np.save(self.folder / "covariates", data.covariates.to_numpy())
        data.pairs.to_csv(self.folder / "pairs.csv")

    def all_pairs(self) -> None:
        found = probe("all_pairs", self.study.size(207_324, 20_000), self.study.size(600, 60))
        self.ratio("trans, each pair", found["seconds"] / found["pairs"], "a dot product from memory", found["dot"], 6)
        self._note_routes("trans", found)

    def _note_routes(self, name: str, found: dict[str, int]) -> None:
        self.study.note(
            f"{name}: of {found['pairs']:,} pairs, {found['past_cumulants']:,} were not settled from their cumulants, "
            f"and {found['past_bins']:,} needed all their terms."
        )

    def perturb_seq(self) -> None:
        study = self.study
        save_perturb_seq(self.folder, study.size(600, 40), study.size(1000, 100))
        ours = probe("perturb_seq", self.folder)
        study.note(f"perturbseq: {1e6 * ours['seconds'] / ours['pairs']:.2g} microseconds a pair.")
        self._note_routes("perturbseq", ours)
        whole = probe("perturb_seq_groups", self.folder)
        self.ratio("perturbseq in four groups", whole["groups"], "none", whole["plain"], 1 / 4)
        self._beside_illico("perturbseq", ours["seconds"], 1)

    def _beside_illico(self, workload: str, seconds: float, target: float) -> None:
        python = self.study.options["peer_python"]
        if subprocess.run([python, "-c", "import illico"], capture_output=True).returncode:
            cure = "pip install illico statsmodels, and name that Python in --peer-python"
            self.study.skip(f"{workload} against illico", cure)
            return
        theirs = probe("illico", self.folder, python=python)
        self.study.versions["illico"] = theirs["version"]
        self.ratio(workload, seconds, "illico", theirs["seconds"], target)

    def unfiltered(self) -> None:
        study, folder, targets = self.study, self.folder, self.study.size(500, 100)
        save_unfiltered(folder, study.size(1000, 100), targets, is_bursty=True)
        self._beside_illico("bursty", probe("unfiltered", folder, {"gene_fit": "once"})["seconds"], 1 / 2)
        save_unfiltered(folder, study.size(1000, 100), targets)
        ours = probe("unfiltered", folder, {"gene_fit": "once"})
        self._note_routes("unfiltered", ours)
        study.check("unfiltered: share of pairs for the plain engine", ours["plain"] / ours["pairs"], high=1e-4)
        self._beside_illico("unfiltered", ours["seconds"], 1 / 2)
        for name, options, target in (
            ("tail='normal'", {"tail": "normal"}, 1),
            ("four groups", {"groups": "group"}, 1 / 4),
        ):
            seconds = probe("unfiltered", folder, {"gene_fit": "once"} | options)["seconds"]
            self.ratio(f"unfiltered with {name}", seconds, "the plain run", ours["seconds"], target)

        def with_like_genes(mean: float, stray: int = 0) -> float:
            """Such genes give no depth, so they get the true one."""
            save_unfiltered(folder, study.size(400, 100), targets, mean, stray)
            options = {"gene_fit": "once", "covariates": ["batch", "log_umis"], "adjust_depth": False}
            return float(probe("unfiltered", folder, options)["seconds"])

        ordinary = with_like_genes(1.0)
        self.ratio("genes with a mean count of 0.002", with_like_genes(0.002), "ordinary genes", ordinary, 1 / 2)
        self.ratio("one cell with 1,000 counts in each gene", with_like_genes(1.0, 1000), "none", ordinary, 1 / 2)
        save_unfiltered(folder, study.size(4000, 100), targets)
        self.two_cores("unfiltered", folder, scan="screen_scan", gene_fit="once", format="parquet")

    def kernels(self) -> None:
        found = probe("kernels", self.folder)
        bandwidth, arithmetic = found.pop("limits")
        rows = [
            {
                "kernel": name,
                "nanoseconds_a_cell": 1e9 * time,
                "share_of_memory_limit": read / time / bandwidth,
                "share_of_arithmetic_limit": count / time / arithmetic,
            }
            for name, (time, read, count) in found.items()
        ]
        self.study.show(
            f"Kernels, against {bandwidth / 1e9:.0f} GB/s from memory and {arithmetic / 1e9:.0f} GFLOP/s in a "
            "matrix product",
            pd.DataFrame(rows),
        )


_PARTS = {
    "single_tests": _ScreenBenchmark,
    "cohort": CohortBenchmark,
    "exomes": CohortBenchmark,
    "biobank": CohortBenchmark,
    "imputed": ImputedBenchmark,
    "variant_sets": CohortBenchmark,
    "dense_grm": CohortBenchmark,
    "meta": CohortBenchmark,
    "screens": _ScreenBenchmark,
    "from_r": _ScreenBenchmark,
    "small_screen": _ScreenBenchmark,
    "all_pairs": _ScreenBenchmark,
    "perturb_seq": _ScreenBenchmark,
    "unfiltered": _ScreenBenchmark,
}


def run(study: Study) -> None:
    study.note(f"Machine: {machine()}." + " The targets are for the full sizes." * study.quick)
    compileall.compile_dir(Path(ps.__file__).parent, quiet=2)  # as pip does, except for an editable install
    rows = []
    for part in study.progress(study.options["part"] or list(_PARTS)):
        with tempfile.TemporaryDirectory() as folder:
            benchmark = _PARTS[part](study, Path(folder))
            getattr(benchmark, part)()
        rows += benchmark.rows
    study.rows(pd.DataFrame(rows))
