"""The speed benchmark's GWAS parts: whole commands, on one thread, against plink2 and GRAB."""

import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt.options.sets import SET_TESTS
from validation.benchmarks.benchmark import Benchmark
from validation.benchmarks.measure import PYSPACRT, Measured, measure, probe
from validation.simulators.workloads import (
    COVARIATES,
    QUANTITATIVE,
    write_cohort,
    write_exomes,
    write_quantitative,
    write_studies,
)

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

    def _grab(self, genotypes: tuple[Any, ...], trait: str, *options: Any) -> float | None:
        """Its trait is coded 0 and 1. None if it is absent."""
        if not (grab := shutil.which("grab2")):
            self.study.skip(f"the comparison with GRAB 2 on {trait}", "grab2 is not on PATH")
            return None
        people = pd.read_csv(self._prefix.with_suffix(".pheno"), sep="\t")
        people.assign(y0=people["y0"] - 1).to_csv(table := self._prefix.with_suffix(".events"), sep="\t", index=False)
        tables = "--pheno", table, "--pheno-name", trait, "--covar", table, "--covar-name", ",".join(COVARIATES)
        return measure([grab, "--method", "SPACox", *genotypes, *tables, *options, "--out", self._prefix]).seconds

    def _has_plink(self) -> bool:
        if not shutil.which("plink2"):
            self.study.skip("the comparisons with plink2", "plink2 is not on PATH")
        return bool(shutil.which("plink2"))

    def _scan(self, name: str, threads: int = 1, **options: Any) -> float:
        """The seconds that the scan alone takes. It also notes how often the compiled route declined."""
        files = self._prefix.with_suffix(".pgen"), self._prefix.with_suffix(options.pop("table", ".pheno"))
        found = probe("scan", *files, COVARIATES, options | {"threads": threads, "out": self.folder / "out"})
        if threads == 1:
            self.study.note(
                f"{name}: of {found['tests']:,} tests, {found['climbed']:,} passed the normal tail; the compiled route "
                f"declined {found['declined']:,} from their carriers, and {found['plain']:,} from everyone."
            )
        return found["seconds"]

    def exomes(self) -> None:
        """Mostly very rare variants. The peers take the first few thousand, and their times are scaled up."""
        if not self._has_plink():
            return
        study, prefix = self.study, self._prefix
        n, variants = study.size(100_000, 20_000), study.size(200_000, 20_000)
        write_exomes(prefix, n, variants)
        first = self.folder / "first"
        measure(["plink2", "--pfile", prefix, "--chr", 1, "--to-bp", variants // 50, "--make-pgen", "--out", first])
        ours = self._gwas("--trait", "y0", kind=".pgen", repeats=3).seconds
        plink = 50 * self._plink("--pfile", first, *_LOGISTIC)
        self.ratio("exomes, 200,000 variants", ours, "plink2", plink, 500)
        if grab := self._grab(("--pfile", first), "y0", "--mac", 0, "--maf", 0):
            self.ratio("exomes, 200,000 variants", ours, "GRAB 2", 50 * grab, 70)
        one, two = (self._scan("exomes", threads, trait="y0") for threads in (1, 2))
        study.note(f"exomes: a scan of {one:.2g} s, too short for a helper process, takes {two:.2g} s on two cores.")
        files = prefix.with_suffix(".pgen"), prefix.with_suffix(".pheno"), COVARIATES
        self.two_cores("exomes, eight traits", *files, trait="y0-y7")
        members = "".join(f"gene{k // 20}\tv{k}\n" for k in range(variants // 8))
        (sets := self.folder / "sets.tsv").write_text(f"set\tid\n{members}")
        self.two_cores("exomes, sets of 20", *files, trait="y0", sets=sets)
        write_exomes(prefix, n, variants // 10)
        ours = self._gwas("--trait", "y0-y19", "--format", "parquet", kind=".pgen", repeats=3).seconds
        self.ratio("exomes, 20 binary traits, 20,000 variants, to Parquet", ours, "plink2", 2 * plink, 600)
        self._scan("exomes, 20 binary traits", trait="y0-y19")

    def biobank(self) -> None:
        """The formats and methods that a biobank's analysts use."""
        if not self._has_plink():
            return
        prefix = self._prefix
        self._write(5000)
        self._convert("--export", "bgen-1.2", "bits=8", "ref-first")
        bgen = "--bgen", prefix.with_suffix(".bgen"), "ref-first", "--sample", prefix.with_suffix(".sample")
        ours = self._gwas("--trait", "y0", kind=".bgen", repeats=3).seconds
        self.ratio("BGEN, 8 bits, 5,000 variants", ours, "plink2", self._plink(*bgen, *_LOGISTIC), 6)

        write_quantitative(prefix.with_suffix(".traits"), self._write(20_000))
        self._convert("--make-pgen")
        ours = self._gwas("--family", "gaussian", "--trait", "q0-q19", kind=".pgen", table=".traits").seconds
        theirs = self._plink("--pfile", prefix, "--pheno-name", *QUANTITATIVE, "--glm", "hide-covar", table=".traits")
        self.ratio("20 quantitative traits, .pgen, 20,000 variants", ours, "plink2", theirs, 4)
        self._scan("20 quantitative traits", trait="q0-q19", family="gaussian", table=".traits")

        self._write(50_000)
        self._convert("--make-pgen")
        ours = self._gwas("--trait", "y0", kind=".pgen").seconds
        if grab := self._grab(("--pfile", prefix), "y0"):
            self.ratio("cohort, .pgen, 50,000 variants", ours, "GRAB 2", grab, 1)
        self.ratio("cohort, .pgen, 50,000 variants", ours, "plink2", self._plink("--pfile", prefix, *_LOGISTIC), 20)
        self._scan("cohort", trait="y0")
        self.two_cores(
            "cohort, ten traits", prefix.with_suffix(".pgen"), prefix.with_suffix(".pheno"), COVARIATES, trait="y0-y9"
        )
        ours = self._gwas("--method", "spacox", "--event", "y0", "--time", "time", kind=".pgen").seconds
        if grab := self._grab(("--pfile", prefix), "time:y0"):
            self.ratio("cohort with spacox", ours, "GRAB 2", grab, 6)
        self._scan("cohort with spacox", method="spacox", event="y0", time="time")

    def _many_listed_variants(self) -> None:
        """An exome's worth, in few people. One shard in a thousand is tested, but every shard reads the whole list."""
        n, variants, size, budget = 200, self.study.size(10_000_000, 200_000), 500, 1500
        with open(f"{self._prefix}.bed", "wb") as bed:
            bed.write(b"\x6c\x1b\x01")
            bed.writelines([(b"\xfe" + b"\xff" * (n // 4 - 1)) * size] * (variants // size))
        Path(f"{self._prefix}.fam").write_text("".join(f"s{k} s{k} 0 0 0 -9\n" for k in range(n)))
        people, sets = self.folder / "people.tsv", self.folder / "sets.txt"
        people.write_text("IID\ty\n" + "".join(f"s{k}\t{int(k % 5 == 0)}\n" for k in range(n)))
        with open(f"{self._prefix}.bim", "w") as bim, open(sets, "w") as listed:
            for places in (range(first, first + size) for first in range(1, variants, size)):
                bim.writelines(f"1\t1:{k}:A:G\t0\t{k}\tG\tA\n" for k in places)
                listed.write(f"gene{places[0]} 1 {places[0]} {','.join(f'1:{k}:A:G' for k in places)}\n")
        options = f"--trait y --tests burden --threads 1 --shard 1/1000 --memory {budget}M".split()
        used = measure(
            [*PYSPACRT, "sets", self._prefix, "--pheno", people, "--sets", sets, *options, "--out", self.folder / "out"]
        )
        self.study.check(f"{variants:,} listed variants: megabytes ({used.seconds:.3g} s)", used.megabytes, high=budget)

    def variant_sets(self) -> None:
        self._many_listed_variants()
        if not self.has_r("SKAT"):
            return
        sizes = self.study.size(100_000, 20_000), self.study.size(1000, 50), self.study.size(40, 5)
        for name, method, tests in (("SKAT", "SKAT", ["skat"]), ("all five set tests", "SKATO", SET_TESTS)):
            found = probe("variant_sets", *sizes, method, tests)
            self.ratio(f"{name}, each set", found["ours"], f"R's robust {method}", found["r"], 20)
            self.study.note(f"Its p-values and ours differ by a factor of {10 ** found['gap']:.2f} at the median.")

    def meta(self) -> None:
        """Three studies of a binary trait, with frequencies from 0.001 up."""
        if not shutil.which("GWAMA"):
            self.study.skip("the comparison with GWAMA", "GWAMA is not on PATH")
            return
        ours, theirs = write_studies(self.folder, 3, self.study.size(100_000, 10_000))
        command = [*PYSPACRT, "meta", *ours, "--threads", 1, "--out", self.folder / "out", "--overwrite"]
        peer = measure(["GWAMA", "-qt", "-i", theirs, "-o", self._prefix], 3).seconds
        self.ratio("meta-analysis of three studies", measure(command, 3).seconds, "GWAMA", peer, 0.5)

    def dense_grm(self) -> None:
        """The linear mixed model on plink2's GRM of all the variants, which both tools read from one text file."""
        if absent := [name for name in ("gemma", "plink2") if not shutil.which(name)]:
            self.study.skip("the comparison with GEMMA", f"{absent[0]} is not on PATH")
            return
        prefix, n = self._prefix, self.study.size(10_000, 1200)
        people = write_cohort(prefix, n, self.study.size(10_000, 2000))
        measure(["plink2", "--bfile", prefix, "--maf", 0.01, "--make-rel", "square", "--out", prefix])
        write_quantitative(prefix.with_suffix(".quantitative"), people)
        trait = pd.read_csv(prefix.with_suffix(".quantitative"), sep="\t")[QUANTITATIVE[0]]
        trait.to_csv(self.folder / "trait", index=False, header=False)
        people[list(COVARIATES)].assign(intercept=1).to_csv(self.folder / "design", sep=" ", index=False, header=False)
        grm = prefix.with_suffix(".rel")
        model = "--trait", QUANTITATIVE[0], "--family", "gaussian", "--method", "saige", "--grm", grm
        ours = self._gwas(*model, "--min-maf", 0.01, table=".quantitative", repeats=1)
        inputs = "-bfile", prefix, "-p", self.folder / "trait", "-c", self.folder / "design", "-k", grm
        theirs = measure(["gemma", *inputs, "-lmm", 3, "-outdir", self.folder, "-o", "gemma"])
        self.study.note(f"A dense GRM takes {ours.megabytes:,.0f} MB, and in GEMMA {theirs.megabytes:,.0f} MB.")
        self.ratio(f"a dense GRM of {n:,} people", ours.seconds, "GEMMA's score test", theirs.seconds, 1)

    def cohort(self) -> None:
        """How memory changes with the number of variants, and what a mixed model's fit takes."""
        study = self.study
        n, variants = len(self._write(10_000)), study.size(10_000, 1000)
        ours = self._gwas("--trait", "y0")
        study.check(f"cohort: megabytes ({ours.seconds:.3g} s)", ours.megabytes, high=1024)
        write_cohort(self._prefix, n, variants, 10)
        longer = self._gwas("--trait", "y0")
        growth = longer.megabytes / ours.megabytes
        study.check(f"ten times the variants: memory over the cohort's ({longer.seconds:.3g} s)", growth, high=1.1)
        fit = probe("mixed_fit", n)
        study.check("logistic mixed model in families of four: seconds", fit["seconds"], high=60)
        study.check("logistic mixed model in families of four: megabytes", fit["megabytes"], high=2048)
