"""The GWAS Catalog's summary statistics format (GWAS-SSF 1.0): a sorted table a trait, and its metadata."""

import datetime
import hashlib
import json
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from pyspacrt import __version__
from pyspacrt.io.chromosomes import chromosome_number
from pyspacrt.io.results import bgzf
from pyspacrt.io.results.files import atomic, file_labels

_COLUMNS = [
    *("chromosome", "base_pair_location", "effect_allele", "other_allele", "beta", "standard_error"),
    *("effect_allele_frequency", "neg_log_10_p_value", "rsid", "n"),
]


def write_ssf(
    frames: Iterable[pd.DataFrame], genome_build: str, output: Callable[[str], Path], scratch: Path
) -> list[str]:
    """Returns the files' names. Rows wait on disk by trait and chromosome, so that each part is sorted alone."""
    people: dict[str, tuple[float, float]] = {}
    unfit: Counter[str] = Counter()
    with tempfile.TemporaryDirectory(dir=scratch) as waiting:
        for frame in frames:
            for trait, part in frame.groupby("trait", sort=False, observed=True):
                most = part["n"].max(), part["n_cases"].max() if "n_cases" in part else np.nan
                people[trait] = tuple(np.fmax(people.get(trait, most), most))
                tested = part[(part["status"] != "degenerate") & part["p_value"].notna()]
                rows = _catalog_rows(tested)
                unfit[trait] += len(tested) - len(rows)
                for number, of_chromosome in rows.groupby("chromosome"):
                    file = Path(waiting, f"{list(people).index(trait)}-{number:02d}")
                    of_chromosome.to_csv(
                        file, sep="\t", na_rep="#NA", float_format="%.8g", header=False, index=False, mode="a"
                    )
        names: list[str] = []
        for k, (trait, label) in enumerate(file_labels(people).items()):
            table = output(f"{label}.ssf.tsv.gz")
            _write_sorted(table, sorted(Path(waiting).glob(f"{k}-*")))
            with atomic(metadata := output(f"{table.name}-meta.yaml")) as stream:
                stream.write(_metadata(table, trait, genome_build, *people[trait]).encode())
            names += table.name, metadata.name
            if unfit[trait]:
                warnings.warn(
                    f"{table.name} lacks {unfit[trait]:,} tested variants: the format needs a human chromosome, "
                    "a position, alleles of A, C, G and T, and a finite effect and p-value.",
                    stacklevel=2,
                )
    return names


def _catalog_rows(tested: pd.DataFrame) -> pd.DataFrame:
    ids = tested["id"].astype(str)
    rows = tested.assign(
        chromosome=[chromosome_number(str(name)) or 0 for name in tested["chromosome"]],
        rsid=ids.where(ids.str.fullmatch(r"rs\d+")),
        **{name: tested[name].astype(str).str.upper() for name in ("effect_allele", "other_allele")},
    )[_COLUMNS]
    fits = (rows["chromosome"] > 0) & (rows["base_pair_location"] > 0)
    fits &= rows["effect_allele"].str.fullmatch("[ACGT]+") & rows["other_allele"].str.fullmatch("[ACGT]+")
    fits &= np.isfinite(rows[["beta", "standard_error", "neg_log_10_p_value"]].astype(float)).all(axis=1)
    return rows[fits].assign(neg_log_10_p_value=lambda frame: frame["neg_log_10_p_value"].abs())


def _write_sorted(path: Path, chromosomes: list[Path]) -> None:
    with atomic(path) as stream:
        bgzf.write_blocks(stream, "\t".join(_COLUMNS).encode() + b"\n")
        for file in chromosomes:
            lines = sorted(file.read_bytes().splitlines(), key=lambda line: int(line.split(b"\t", 2)[1]))
            bgzf.write_blocks(stream, b"\n".join([*lines, b""]))
        stream.write(bgzf.END)


def _metadata(table: Path, trait: str, genome_build: str, n: float, cases: float) -> str:
    """What the run knows. JSON's strings are YAML's too, which keeps a trait's name text."""
    with open(table, "rb") as stream:
        checksum = hashlib.file_digest(stream, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    sample: dict[str, object] = {"sample_size": int(n), "case_control_study": bool(cases > 0)}
    sample |= {"case_count": int(cases), "control_count": int(n - cases)} if cases > 0 else {}
    fields = {
        "date_metadata_last_modified": datetime.date.today().isoformat(),
        "trait_description": [trait],
        "genome_assembly": genome_build,
        "coordinate_system": "1-based",
        "analysis_software": f"pyspacrt {__version__}",
        "samples": [sample],
        "data_file_name": table.name,
        "file_type": "GWAS-SSF v1.0",
        "data_file_md5sum": checksum,
        "is_harmonised": False,
        "is_sorted": True,
    }
    return "".join(f"{name}: {json.dumps(value, ensure_ascii=False)}\n" for name, value in fields.items())
