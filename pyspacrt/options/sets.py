"""The options of `run_set_tests` and `pyspacrt sets`."""

from dataclasses import dataclass
from typing import Any

from pyspacrt.options.declare import option
from pyspacrt.options.gwas import CohortOptions

SET_TESTS = ("burden", "skat", "skat_o", "acat_v", "cauchy")
SINGLETON = "singleton"


@dataclass(frozen=True)
class SetOptions(CohortOptions):
    sets: Any = option(
        None,
        "A table of set and id, or of set, chr, start and end, perhaps with annotation and weight; "
        "or REGENIE's set list; or SAIGE's group file.",
        "table",
        accepts="str | Path | pd.DataFrame | Mapping[str, Iterable[str]]",
    )
    annotations: Any = option(None, "REGENIE's annotation file.", "table")
    masks: Any = option(
        None,
        "The annotations to test together, as lof,lof+missense; or REGENIE's mask file.",
        "number or text",
        metavar="MASKS",
        unset="every variant",
        accepts="str | Path | Sequence[str] | Mapping[str, Iterable[str]]",
    )
    max_maf: tuple[float | str, ...] = option(
        (0.5,),
        "Test the variants up to each of these minor allele frequencies; singleton takes those with one copy.",
        "numbers",
        low=0,
        high=0.5,
        words=(SINGLETON,),
        accepts="float | str | Sequence[float | str]",
    )
    frequencies: Any = option(
        None,
        "Allele frequencies for those cutoffs: REGENIE's AAF file, plink2's .afreq, or a table of id and frequency.",
        "table",
        unset="the samples' own",
        aliases=("--aaf-file",),
    )
    beta_weights: tuple[float, ...] = option(
        (1.0, 25.0),
        "Without given weights, a variant's is this Beta density at its frequency.",
        "numbers",
        low=1e-3,
        high=1e3,
    )
    collapse_mac: float = option(10.0, "Variants with at most this many minor alleles count as one.", "number", low=0)
    max_missing: float = option(
        1.0, "Leave out variants with a larger share of missing calls.", "number", low=0, high=1
    )
    tests: tuple[str, ...] = option(SET_TESTS, "Some of " + ", ".join(SET_TESTS) + ".", "names")
    list_variants: bool = option(False, "Add each row's variants, and the number of carriers of each.")
    leave_one_out: float | None = option(
        None,
        "Test each set that has a smaller p-value again, without each variant of its strongest mask in turn.",
        "number",
        low=1e-300,
        high=1,
        metavar="P",
    )
    save_scores: bool = option(False, "Also write scores.npz, the summary statistics that a meta-analysis needs.")
