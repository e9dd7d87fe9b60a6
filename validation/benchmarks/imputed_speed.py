"""Speed on imputed dosages, by the variant and without start-up, against plink2, REGENIE and GRAB 2."""

import shutil
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from validation.benchmarks.benchmark import Benchmark
from validation.benchmarks.measure import PYSPACRT, measure, probe
from validation.simulators.imputed_cohort import COVARIATES, PCS, ImputedCohort

_BINARY, _QUANTITATIVE = ([f"{kind}{k}" for k in range(1, 11)] for kind in "yq")
_FEW = 5
"""A peer's start-up is its time on so many variants."""


class ImputedBenchmark(Benchmark):
    def imputed(self) -> None:
        if not shutil.which("plink2"):
            self.study.skip("the comparisons on imputed data", "plink2 is not on PATH")
            return
        self._write()
        default = self._formats()
        self._many_traits()
        self._methods(default)
        self._outliers()
        self._start_up()

    def _write(self) -> None:
        folder, self._variants = self.folder, self.study.size(4400, 440)
        cohort = ImputedCohort(self.study.size(100_000, 10_000), 100)
        cohort.write_genotypes(folder, self._variants)
        cohort.write_grm(folder / "kin")
        cohort.write_loco(folder / "y1.loco")
        clean = cohort.people["q1"]
        strays = clean.mask(clean.index.isin(clean.dropna().index[:3]), np.resize([40, -60, 999], clean.size))
        cohort.people = cohort.people.assign(
            strays=strays, log_normal=np.exp(ndtri((clean.rank() - 0.5) / clean.count()))
        )
        others = "smoker", "strays", "log_normal"
        cohort.write_people(folder / "people.tsv", [*COVARIATES, *others, *_BINARY, *_QUANTITATIVE])
        cohort.write_people(folder / "hundred.tsv", [*COVARIATES, *(f"y{k}" for k in range(1, 101))])
        # REGENIE and GRAB get the centres as columns.
        cohort.people = pd.get_dummies(cohort.people, columns=["centre"], drop_first=True, dtype=int)
        self._columns = [*COVARIATES[:-1], *cohort.people.filter(like="centre")]
        cohort.write_people(folder / "coded.tsv", [*self._columns, *_BINARY, *_QUANTITATIVE])
        as_bgen = "--export", "bgen-1.2", "bits=8", "ref-first"
        measure(["plink2", "--pfile", folder / "imputed", *as_bgen, "--out", folder / "imputed"])

    def _ours(self, file: str = "imputed.pgen", table: str = "people.tsv", repeats: int = 2, **options: Any) -> float:
        """Milliseconds a variant."""
        options = {"trait": "y1", "threads": 1, "out": self.folder / "out", "format": "parquet"} | options
        found = probe("scan", self.folder / file, self.folder / table, COVARIATES, options, repeats)
        return 1000 * found["seconds"] / self._variants

    def _peer(self, program: str, share: float, *options: Any) -> float | None:
        """Milliseconds a variant, on this share of them. None if it is absent."""
        if not shutil.which(program):
            self.study.skip(f"a comparison with {program}", f"{program} is not on PATH")
            return None
        seconds, listed, count = [], self.folder / "some.txt", int(share * self._variants)
        for size in (_FEW, count):
            listed.write_text("".join(f"v{k}\n" for k in range(size)))
            common = "--extract", listed, "--threads", 1, "--out", self.folder / "peer"
            seconds.append(measure([program, *options, *common]).seconds)
        return 1000 * (seconds[1] - seconds[0]) / (count - _FEW)

    def _plink(self, trait: str, *modifiers: str) -> float | None:
        """It tests traits with different gaps one after another."""
        table = self.folder / "people.tsv"
        model = "--1", "--pheno", table, "--pheno-name", trait, "--covar", table, "--covar-name", *COVARIATES
        scaling = "--covar-variance-standardize", "--vif", 1e6, "--max-corr", 0.9999999
        test = "--glm", *modifiers, "hide-covar"
        return self._peer("plink2", 1, "--pfile", self.folder / "imputed", *model, *scaling, *test)

    def _regenie(self, share: float, traits: list[str], *options: Any) -> float | None:
        table = self.folder / "coded.tsv"
        model = "--phenoFile", table, "--phenoColList", ",".join(traits), "--covarFile", table
        model_options = *model, "--covarColList", ",".join(self._columns), "--ignore-pred"
        return self._peer("regenie", share, "--step", 2, "--bsize", 100, *model_options, *options)

    def _grab(self, method: str, *options: Any) -> float | None:
        model = "--pheno", self.folder / "coded.tsv", "--pheno-name", "y1", "--covar-name", ",".join(self._columns)
        return self._peer("grab2", 0.25, "--method", method, "--pfile", self.folder / "imputed", *model, *options)

    def _against(self, workload: str, ours: float, peer: str, theirs: float | None, low: float) -> None:
        if theirs is not None:
            self.ratio(f"imputed, {workload}", ours / 1000, peer, theirs / 1000, low)

    def _formats(self) -> float:
        folder, ours = self.folder, self._ours(repeats=3)
        self._plink_binary = self._plink("y1", "firth-fallback", "cc-residualize")
        self._against("one binary trait", ours, "plink2", self._plink_binary, 8)
        theirs = self._regenie(0.25, ["y1"], "--pgen", folder / "imputed", "--bt", "--spa")
        self._against("one binary trait", ours, "REGENIE", theirs, 8)
        bgen = "--bgen", folder / "imputed.bgen", "--sample", folder / "imputed.sample", "--ref-first"
        theirs = self._regenie(0.25, ["y1"], *bgen, "--bt", "--spa")
        self._against("one binary trait, BGEN", self._ours("imputed.bgen"), "REGENIE", theirs, 15)
        self._against("array calls", self._ours("array.pgen", repeats=3), "dosages", ours, 1)
        return ours

    def _many_traits(self) -> None:
        """By the test."""
        ten = self._ours(trait=_BINARY)
        self._against("ten binary traits", ten / 10, "plink2", self._plink_binary, 18)
        files = self.folder / "imputed.pgen", self.folder / "hundred.tsv", COVARIATES
        self.two_cores("imputed, 32 binary traits", *files, trait="y1-y32")
        ours = self._ours(trait=_BINARY, max_p=1e-4) / 10
        self._against("ten binary traits, max_p", ours, "plink2", self._plink_binary, 35)
        ours = self._ours(table="hundred.tsv", repeats=1, trait="y1-y100", max_p=1e-4) / 100
        self._against("100 binary traits, max_p", ours, "plink2", self._plink_binary, 100)
        ours = self._ours(trait=_QUANTITATIVE, family="gaussian") / 10
        self._against("ten quantitative traits", ours, "plink2", self._plink("q1"), 30)
        theirs = self._regenie(0.1, _QUANTITATIVE, "--pgen", self.folder / "imputed", "--qt")
        self._against("ten quantitative traits", ours, "REGENIE", theirs and theirs / 10, 4)

    def _methods(self, default: float) -> None:
        folder = self.folder
        methods: dict[str, dict[str, Any]] = {
            "regenie": {"loco": folder / "y1.loco"},
            "saige": {"grm": folder / "kin"},
            "spagrm": {"grm": folder / "kin"},
            "spamix": {},
            "spage": {"environment": "smoker"},
        }
        ours = {method: self._ours(method=method, **options) for method, options in methods.items()}
        for method, milliseconds in ours.items():
            self._against(method, milliseconds, "the default method", default, 1 / 3)
        siblings = [line.split() for line in (folder / "kin.grm.sp").read_text().splitlines() if line.endswith("0.5")]
        sharing = "".join(f"s{first}\ts{second}\t0.25\t0.5\t0.25\n" for first, second, _ in siblings)
        (folder / "kin.ibd").write_text(f"ID1\tID2\tpa\tpb\tpc\n{sharing}")
        theirs = self._grab("SPAGRM", "--sp-grm-plink2", folder / "kin.grm.sp", "--pairwise-ibd", folder / "kin.ibd")
        self._against("spagrm", ours["spagrm"], "GRAB 2", theirs, 1)
        self._against("spamix", ours["spamix"], "GRAB 2", self._grab("SPAmix", "--pc-cols", ",".join(PCS[:4])), 1)

    def _outliers(self) -> None:
        clean = self._ours(trait="q1", family="gaussian")
        for trait, name in (("strays", "three stray values"), ("log_normal", "a log-normal trait")):
            self._against(name, self._ours(trait=trait, family="gaussian"), "a clean trait", clean, 0.1)

    def _start_up(self) -> None:
        folder = self.folder
        model = "--pheno", folder / "people.tsv", "--trait", "q1-q10", "--covariates", ",".join(COVARIATES)
        run = "--family", "gaussian", "--threads", 1, "--out", folder / "out", "--overwrite"
        command = [*PYSPACRT, "gwas", folder / "imputed.pgen", *model, *run]
        few = measure([*command, "--region", f"1:1-{_FEW}"], 2)
        self.study.check("imputed, ten quantitative traits: seconds of start-up", few.seconds, high=6)
        self.study.check("imputed, ten quantitative traits: megabytes", measure(command).megabytes, high=800)
