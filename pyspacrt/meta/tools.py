"""What each tool's rows mean, beyond the names of their columns: which are tests, and what must be derived.

A function that is named for a tool is the step `prepare` of that tool's entry in `layouts.LAYOUTS`. It takes some rows
of a file, and yields them once for each trait that they hold.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pyspacrt.io.tables.frames import FrameTable
from pyspacrt.io.text import read_text
from pyspacrt.meta.rows import Reason, Rows, by_label, first_known
from pyspacrt.tails.sides import Z_95

_OTHER_TERM = Reason("of other terms than the additive effect")
_OTHER_CODING = Reason("of other codings than the additive one", "To combine those, remove the column TEST.")
_PAIRED_ALLELES = "Split such sites, and run the study again."
UNSPLIT_SITE = Reason("at multi-allelic sites, where the other allele is not named", _PAIRED_ALLELES)
_HTP_ADDITIVE = r"ADD(-WGR)?(-(LR|LOG|SPA|FIRTH|POISSON|COX|COX-FIRTH))?(-CONDTL)?"
"""The names of REGENIE's additive tests, in the column Model of its --htp format."""
_REGENIE_TRAIT_COLUMNS = {"beta": "BETA", "standard_error": "SE", "neg_log_10_p_value": "LOG10P"}
"""What each trait has a column of, under --no-split."""


def as_they_are(rows: Rows) -> Iterator[Rows]:
    """For a layout in which every row is a test, and no column must be derived."""
    yield rows


def any_other(rows: Rows) -> Iterator[Rows]:
    """No known layout. A table cut from PLINK's may keep its column TEST, and rows for covariates and other codings."""
    if heading := rows.piece.find("TEST"):
        rows = rows.reading(test=heading)
        rows.drop(rows.matching("test", "DOM|REC|DOMDEV|GENO_2DF|HOM|HET"), _OTHER_CODING)
        is_additive = rows.labels("test") == "ADD"
        if is_additive.any():
            rows.drop(~is_additive, _OTHER_TERM)
    yield rows


def gwas_ssf(rows: Rows) -> Iterator[Rows]:
    """GWAS-SSF numbers the mitochondria 25, which in PLINK is a part of X.

    Our tables, which have the column status, keep the genotypes' names.
    """
    if "status" not in rows:
        chromosomes = rows.labels("chromosome")
        rows.set(chromosome=np.where(chromosomes == "25", "MT", chromosomes))
    yield rows


def finngen(rows: Rows) -> Iterator[Rows]:
    """FinnGen's early releases call ALT's frequency `maf`, and are known by their column `maf_cases`.

    In other PheWeb tables `maf` is the minor allele's frequency, and no use.
    """
    is_early_release = "effect_allele_frequency" not in rows and rows.piece.find("maf_cases")
    heading = rows.piece.find("maf") if is_early_release else None
    if heading:
        rows = rows.reading(effect_allele_frequency=heading)
    yield rows


def saige(rows: Rows) -> Iterator[Rows]:
    """SAIGE's set test also tests each set's ultra-rare variants as one, on the chromosome UR."""
    rows.drop(rows.labels("chromosome") == "UR", Reason("of collapsed ultra-rare variants"))
    yield rows


def regenie(rows: Rows) -> Iterator[Rows]:
    """REGENIE has a row for each term of the model. With --no-split, each trait has columns such as BETA.Y1."""
    if "test" in rows:
        # An interaction run calls the marginal test ADD-CONDTL where it conditions on the other variable.
        rows.drop(~rows.matching("test", "ADD(-CONDTL)?"), _OTHER_TERM)
    matches = [re.fullmatch(r"BETA\.(Y\d+)", heading) for heading in rows.piece.columns]
    codes = [match[1] for match in matches if match]
    if not codes:
        yield rows
        return

    names = _regenie_trait_names(rows.piece.path)
    for code in codes:
        headings = {role: rows.piece.column(f"{name}.{code}") for role, name in _REGENIE_TRAIT_COLUMNS.items()}
        of_trait = rows.reading(**headings)
        of_trait.set(trait=np.full(len(rows), names.get(code, code), dtype=object))
        yield of_trait


def _regenie_trait_names(path: Path) -> dict[str, str]:
    """The name of each code, such as Y1, from the .Ydict beside the results at `path`. Empty if there is none."""
    listing = path.with_name(path.name.removesuffix(".gz") + ".Ydict")
    names = {}
    if listing.is_file():
        for line in read_text(listing).split("\n"):
            code, _, name = line.partition(" ")
            names[code] = name.strip()
    return names


def regenie_htp(rows: Rows) -> Iterator[Rows]:
    """REGENIE's --htp format, whose `Effect` is a slope under the model LR, and otherwise a ratio.

    Under SPA and LOG that is a crude allelic odds ratio, so the adjusted estimate is taken from the column `Info`.
    A quantitative trait has no controls, and its samples are counted as "cases".
    """
    rows.drop(~rows.matching("test", _HTP_ADDITIVE), _OTHER_TERM)
    details = _keyed_numbers(rows, "details", ("REGENIE_BETA", "REGENIE_SE", "LOG10P", "INFO", "MAC"))
    is_linear = rows.matching("test", ".*-LR(-.*)?")

    def as_slope(role: str) -> np.ndarray:
        values = rows.numbers(role)
        return np.where(is_linear, values, np.log(values))

    effect = as_slope("effect")
    interval_error = error_of_interval(as_slope("ci_lower"), as_slope("ci_upper"))
    # A slope's REGENIE_SE has only six decimals.
    written_error = np.where(is_linear, np.nan, details["REGENIE_SE"])
    cases = rows.numbers("n_cases")
    controls = rows.numbers("n_controls")
    rows.set(
        beta=first_known(details["REGENIE_BETA"], effect),
        standard_error=first_known(written_error, interval_error),
        neg_log_10_p_value=details["LOG10P"],
        info=details["INFO"],
        minor_allele_count=details["MAC"],
        n=cases + np.nan_to_num(controls),
        n_cases=np.where(np.isnan(controls), np.nan, cases),
    )
    yield rows


def error_of_interval(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The standard error behind a 95% Wald interval."""
    return (upper - lower) / (2 * Z_95)


def _keyed_numbers(rows: Rows, role: str, keys: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Each key's numbers, from a role whose cells are such as A=1;B=2. They are NaN where a cell lacks the key."""
    cells = pd.Series(rows.labels(role), dtype=object)
    found = pd.DataFrame({key: cells.str.extract(f"(?:^|;){key}=([^;]*)", expand=False) for key in keys})
    table = FrameTable(found, str(rows.piece.path), rows.piece.lines)
    return {key: table.numbers(key) for key in keys}


def plink2(rows: Rows) -> Iterator[Rows]:
    """plink2's A1 is by default the minor allele, which may be REF. It is compared with the allele that is omitted.

    Without the column OMITTED, that allele is whichever of REF and ALT is not A1.
    """
    if "test" in rows:
        with_interactions = Reason(
            "of interactions", "Beside those, ADD is the effect where the covariates are 0, and not the marginal one."
        )
        rows.drop(rows.matching("test", "ADDx.+"), with_interactions)
        rows.drop(rows.labels("test") != "ADD", _OTHER_TERM)
    if "alt" in rows and not rows.piece.find("OMITTED"):
        reference = rows.labels("other_allele")
        alternative = rows.labels("alt")
        is_reference = by_label(rows.labels("effect_allele"), str.upper) == by_label(reference, str.upper)
        is_unsplit = rows.matching("alt", ".*,.*")
        rows.set(other_allele=np.where(is_reference, alternative, reference))
        rows.drop(is_unsplit, UNSPLIT_SITE._replace(cure="A plink2 that writes the column OMITTED names it."))
    rows.drop(rows.matching("other_allele", ".*,.*"), UNSPLIT_SITE)
    yield rows


def metal(rows: Rows) -> Iterator[Rows]:
    """METAL's LOGPVALUE ON writes log10 p with two decimals, so the z-score of its default scheme is preferred."""
    if "log_10_p_value" in rows and "z" not in rows:
        rows.set(neg_log_10_p_value=-rows.numbers("log_10_p_value"))
    yield rows


def fastgwa(rows: Rows) -> Iterator[Rows]:
    """For a binary trait, fastGWA also writes the score T and its standard error."""
    if "score_error" in rows:
        failed = Reason("whose saddlepoint did not converge", "Their p-values are not calibrated.")
        rows.drop(rows.numbers("converged") == 0, failed)
        rows.set(score_variance=rows.numbers("score_error") ** 2)
    yield rows


def gemma(rows: Rows) -> Iterator[Rows]:
    """GEMMA writes -9 for the chromosome and position of a variant that its annotation file lacks."""
    is_unplaced = rows.labels("chromosome") == "-9"
    rows.set(base_pair_location=np.where(is_unplaced, np.nan, rows.numbers("base_pair_location")))
    yield rows
