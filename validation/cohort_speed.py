"""The speed benchmark's GWAS parts: whole commands, on one thread, against plink2 and GRAB."""

import shutil
from pathlib import Path
from typing import Any

from pyspacrt.options.sets import SET_TESTS
from validation.benchmark import Benchmark
from validation.measure import PYSPACRT, Measured, measure, probe
from validation.workloads import COVARIATES, QUANTITATIVE, write_cohort, write_quantitative

_LOGISTIC = "--pheno-name", "y0", "--glm", "firth-fallback", "cc-residualize", "hide-covar"


class CohortBenchmark(Benchmark):
    @property
    def _prefix(self) -> Path:
        return self.folder / "cohort"

    def _gwas(self, *options: Any, kind: str = ".bed", table: str = ".pheno", repeats: int = 2) -> Measured:
        files = self._prefix.with_suffix(kind), "--pheno", self._prefix.with_suffix(table)
        output = "--out", self.folder / "out", "--overwrite"
        command = [*PYSPACRT, "gwas", *files, "--covariates", ",".join(COVARIATES), *output, "--threads", 1]
        return measure([*command, *options], repeats)

    def _plink(self, *options: Any, table: str = ".pheno") -> float:
        people = self._prefix.with_suffix(table)
        tables = "--pheno", people, "--covar", people, "--covar-name", *COVARIATES
        theirs = measure(["plink2", *options, *tables, "--threads", 1, "--out", self._prefix])
        self.study.versions["plink2"] = theirs.output.split()[1]
        return theirs.seconds

    def _convert(self, *options: Any) -> None:
        measure(["plink2", "--bfile", self._prefix, *options, "--out", self._prefix])

    def _write(self, variants: int) -> Any:
        return write_cohort(self._prefix, self.study.size(100_000, 20_000), self.study.size(variants, variants // 10))

    def biobank(self) -> None:
        """The formats and methods that a biobank's analysts use."""
        if not shutil.which("plink2"):
            self.study.skip("the biobank workloads", "plink2 is not on PATH")
            return
        prefix = self._prefix
        self._write(10_000)
        ours = self._gwas("--trait", "y0", repeats=4).seconds
        self.ratio("cohort: .bed, 10,000 variants", ours, "plink2", self._plink("--bfile", prefix, *_LOGISTIC), 15)

        self._write(5000)
        self._convert("--export", "bgen-1.2", "bits=8", "ref-first")
        bgen = "--bgen", prefix.with_suffix(".bgen"), "ref-first", "--sample", prefix.with_suffix(".sample")
        ours = self._gwas("--trait", "y0", kind=".bgen", repeats=3).seconds
        self.ratio("BGEN, 8 bits, 5,000 variants", ours, "plink2", self._plink(*bgen, *_LOGISTIC), 4)
        self._two_threads("BGEN", ours, kind=".bgen")

        write_quantitative(prefix.with_suffix(".traits"), self._write(20_000))
        self._convert("--make-pgen")
        ours = self._gwas(
            "--family", "gaussian", "--trait", ",".join(QUANTITATIVE), kind=".pgen", table=".traits"
        ).seconds
        theirs = self._plink("--pfile", prefix, "--pheno-name", *QUANTITATIVE, "--glm", "hide-covar", table=".traits")
        self.ratio("20 quantitative traits, .pgen, 20,000 variants", ours, "plink2", theirs, 2)

        people = self._write(50_000)
        self._convert("--make-pgen")
        ours = self._gwas("--trait", "y0", kind=".pgen").seconds
        self.ratio(".pgen, 50,000 variants", ours, "plink2", self._plink("--pfile", prefix, *_LOGISTIC), 15)
        self._survival(people)

    def _survival(self, people: Any) -> None:
        if not (grab := shutil.which("grab2")):
            self.study.skip("spacox against GRAB 2", "grab2 is not on PATH")
            return
        people.assign(y0=people["y0"] - 1).to_csv(events := self._prefix.with_suffix(".events"), sep="\t")
        ours = self._gwas("--method", "spacox", "--event", "y0", "--time", "time", table=".events").seconds
        tables = "--pheno", events, "--pheno-name", "time:y0", "--covar", events, "--covar-name", ",".join(COVARIATES)
        theirs = measure([grab, "--method", "SPACox", "--bfile", self._prefix, *tables, "--out", self._prefix])
        self.ratio("spacox, .bed, 50,000 variants", ours, "GRAB 2", theirs.seconds, 4)

    def _two_threads(self, name: str, one_thread: float, kind: str = ".bed") -> None:
        two = self._gwas("--trait", "y0", "--threads", 2, kind=kind).seconds
        self.ratio(f"{name} on two threads", two, "one thread", one_thread, 1)

    def variant_sets(self) -> None:
        if not self.has_r("SKAT"):
            return
        sizes = self.study.size(100_000, 20_000), self.study.size(1000, 50), self.study.size(40, 5)
        for name, method, tests in (("SKAT", "SKAT", ["skat"]), ("all five set tests", "SKATO", SET_TESTS)):
            found = probe("variant_sets", *sizes, method, tests)
            self.ratio(f"{name}, each set", found["ours"], f"R's robust {method}", found["r"], 20)
            self.study.note(f"Its p-values and ours differ by a factor of {10 ** found['gap']:.2f} at the median.")

    def cohort(self) -> None:
        """How time and memory change with the options, and with the number of variants."""
        study = self.study
        n, variants = len(self._write(10_000)), study.size(10_000, 1000)
        # In turns, so that a drift in the machine's speed falls on both.
        turns = [
            [self._gwas("--trait", "y0", "--tail", tail, repeats=1) for tail in ("checked", "saddlepoint")]
            for _ in range(4)
        ]
        ours, unchecked = map(min, zip(*turns, strict=True))
        study.check(f"cohort: megabytes ({ours.seconds:.3g} s)", ours.megabytes, high=1024)
        self.ratio("cohort", ours.seconds, "the unchecked saddlepoint", unchecked.seconds, 1 / 1.25)
        survival = self._gwas("--method", "spacox", "--event", "y0", "--time", "time")
        self.ratio("cohort with spacox", survival.seconds, "glm_rr", ours.seconds, 1 / 3)
        ten = self._gwas("--trait", "y0-y9", repeats=1)
        self.ratio("cohort with ten binary traits", ten.seconds, "ten runs", 10 * ours.seconds, 1)
        write_cohort(self._prefix, n, variants, 10)
        longer = self._gwas("--trait", "y0")
        growth = longer.megabytes / ours.megabytes
        study.check(f"ten times the variants: memory over the cohort's ({longer.seconds:.3g} s)", growth, high=1.1)
        self._two_threads("ten times the variants", longer.seconds)
        if self.has_r("SPAtest"):
            theirs = probe("spatest", self._prefix.with_suffix(".pheno"), 300)["seconds"]
            further = (longer.seconds - ours.seconds) / (9 * variants)
            self.ratio("cohort, each further variant", further, "SPAtest", theirs, 150)
        fit = probe("mixed_fit", n)
        study.check("logistic mixed model in families of four: seconds", fit["seconds"], high=60)
        study.check("logistic mixed model in families of four: megabytes", fit["megabytes"], high=2048)
