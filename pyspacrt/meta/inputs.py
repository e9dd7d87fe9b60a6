"""One study's results, read in pieces and brought to one set of columns."""

import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.results.files import TEXT_COLUMNS, read_table
from pyspacrt.io.tables.table import normalised
from pyspacrt.io.text import existing, open_bytes, read_text, require_streamable
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import RunInFolder, StoredRun

_ROWS_AT_ONCE = 200_000
_VARIANT = ("chromosome", "base_pair_location", "effect_allele", "other_allele")
_PAIR = ("response_id", "grna_target")
_NUMBERS = {
    "gwas": ("beta", "standard_error", "effect_allele_frequency", "n", "n_cases", "statistic", "z"),
    "screens": ("n_trt", "z", "fold_change", "se_fold_change"),
}


@dataclass
class Summary:
    name: str
    chunks: Callable[[], Iterator[pd.DataFrame]]
    identity: list[Any]
    """Files, or the table itself."""
    alternative: str | None = None
    """None if the study does not say."""
    defaults: dict[str, Any] = field(default_factory=dict)
    """Values for what it lacks."""
    folder: Path | None = None
    """That of a stored run."""

    def __post_init__(self) -> None:
        columns = set(next(self.chunks(), pd.DataFrame()).columns)
        self.is_undescribed = "status" not in columns and not self.defaults
        """Whether nothing says if its trait is binary."""
        self.of = "screens" if set(_PAIR) <= columns else "gwas"
        needed = [*_PAIR, "n_trt", "z"] if self.of == "screens" else [*_VARIANT, "standard_error"]
        absent = [name for name in needed if name not in columns]
        absent += ["p_value"] * columns.isdisjoint(("p_value", "neg_log_10_p_value"))
        absent += ["beta"] * (self.of == "gwas" and columns.isdisjoint(("beta", "odds_ratio", "hazard_ratio")))
        if absent:
            raise InputError(
                f"{self.name} has no column {absent[0]!r}. It must be a GWAS's or a screen's results, or GWAS-SSF."
            )

    def tested(self) -> Iterator[pd.DataFrame]:
        """The rows that have a test, with `log_p` and every column that a meta-analysis may use."""
        for chunk in self.chunks():
            frame = plain_text(chunk if "status" not in chunk else chunk[chunk["status"] != "degenerate"])
            columns = {name: self._numbers(frame, name) for name in _NUMBERS[self.of]}
            columns["log_p"] = self._log_pvalues(frame, columns)
            labels = {
                name: frame[name].astype(str).to_numpy(dtype=object)
                for name in (_PAIR if self.of == "screens" else _VARIANT)
            }
            if self.of == "gwas":
                labels |= self._variant_labels(frame)
            tested = pd.DataFrame(labels | columns)
            yield tested[tested["log_p"].notna() & tested["beta" if self.of == "gwas" else "z"].notna()]

    def _numbers(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        if name not in frame:
            return np.full(len(frame), self.defaults.get(name, np.nan), dtype=float)
        try:
            values = frame[name].to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name}, column {name!r} must hold numbers, or NA ({error}).") from None
        return np.where(np.isnan(values), self.defaults.get(name, np.nan), values)

    def _log_pvalues(self, frame: pd.DataFrame, columns: dict[str, np.ndarray]) -> np.ndarray:
        """It also fills in what `columns` has under other names."""
        from scipy.special import log_ndtr

        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = self._numbers(frame, "p_value")
            strengths = self._numbers(frame, "neg_log_10_p_value")
            if np.any((p_values < 0) | (p_values > 1) | (strengths < -1e-9)):
                raise InputError(f"{self.name} has p-values outside 0 to 1; -log10 p goes in neg_log_10_p_value.")
            logs = np.minimum(np.where(np.isnan(strengths), np.log(p_values), -strengths * np.log(10)), 0)
            if self.of == "screens":
                return logs
            for ratio in ("odds_ratio", "hazard_ratio"):
                columns["beta"] = np.where(
                    np.isnan(columns["beta"]), np.log(self._numbers(frame, ratio)), columns["beta"]
                )
            cases = columns["n"] * self.defaults.get("case_share", np.nan)
            columns["n_cases"] = np.where(np.isnan(columns["n_cases"]), cases, columns["n_cases"])
            # A p-value that was written as 0 is still in the estimate and its error.
            return np.where(
                logs == -np.inf, np.log(2) + log_ndtr(-np.abs(columns["beta"] / columns["standard_error"])), logs
            )

    def _variant_labels(self, frame: pd.DataFrame) -> dict[str, Any]:
        ids = next((frame[name] for name in ("id", "rsid", "variant_id") if name in frame), pd.Series(".", frame.index))
        positions = self._numbers(frame, "base_pair_location")
        if np.isnan(positions).any():
            raise InputError(f"{self.name} has a variant without a position; drop it.")
        traits = (
            frame["trait"].astype(str).to_numpy(dtype=object)
            if "trait" in frame
            else self.defaults.get("trait", "trait")
        )
        return {
            "base_pair_location": positions.astype(np.int64),
            "id": ids.fillna(".").astype(str).to_numpy(dtype=object),
            "trait": traits,
        }


def open_summary(source: Any, number: int) -> Summary:
    if isinstance(source, pd.DataFrame):
        starts = range(0, max(len(source), 1), _ROWS_AT_ONCE)
        return Summary(f"study {number}", lambda: (source.iloc[k : k + _ROWS_AT_ONCE] for k in starts), [source])
    if hasattr(source, "_run"):
        return _of_run(f"study {number}", source._run)
    if not isinstance(source, str | Path):
        raise InputError(
            f"Study {number} must be a run, its folder, a data frame or a file; got {type(source).__name__}."
        )
    path = existing(source)
    if path.is_dir():
        folder = RunFolder(path).require_run()
        if not folder.manifest["complete"]:
            raise InputError(f"The run in {path} is unfinished; finish it first.")
        return _of_run(str(path), RunInFolder(folder))
    if path.suffix == ".parquet":
        return Summary(str(path), lambda: read_table(path), [path])
    require_streamable(path)
    metadata = [own for own in [path.with_name(f"{path.name}-meta.yaml")] if own.exists()]
    return Summary(
        str(path), lambda: _text_chunks(path), [path, *metadata], None, _metadata(*metadata) if metadata else {}
    )


def _of_run(name: str, run: StoredRun) -> Summary:
    identity = run.manifest.get("inputs") and [
        [json.dumps([run.manifest["inputs"], run.manifest["settings"]], default=str)]
    ]
    settings = run.manifest["settings"]
    if run.has("gene_sets"):
        warnings.warn(f"Only the genes of {name} are combined. For its sets, give the gene_sets tables.", stacklevel=2)
    return Summary(
        name,
        lambda: run.chunks("results"),
        identity or [run.table("results")],
        settings.get("alternative"),
        {"build": settings["ssf"]} if settings.get("ssf") else {},
        run.folder.path if isinstance(run, RunInFolder) else None,
    )


def _text_chunks(path: Path) -> Iterator[pd.DataFrame]:
    with open_bytes(path) as stream:
        header = stream.readline()
        separator = next((mark for mark in "\t,;" if mark.encode() in header), r"\s+")
        headings = re.split(separator, header.decode("utf-8-sig", "replace").strip())
        names = [normalised(name.strip('" ')) for name in headings]
        texts = {name: str for name in names if name in (*TEXT_COLUMNS, "rsid", "variant_id")}
        missing = {
            name: ["#NA"] if name in texts else ["NA", "#NA", "", "nan", "NaN", "n/a", "N/A", "."] for name in names
        }
        options = {
            "dtype": texts,
            "na_values": missing,
            "keep_default_na": False,
            "encoding_errors": "replace",
            "index_col": False,
        }
        try:
            with pd.read_csv(stream, sep=separator, names=names, chunksize=_ROWS_AT_ONCE, **options) as reader:
                yield from (_trimmed(chunk, texts) for chunk in reader)
        except ValueError as error:
            raise InputError(f"{path} is not a table of results, or is damaged ({error}).") from None


def _trimmed(chunk: pd.DataFrame, texts: Iterable[str]) -> pd.DataFrame:
    """Without rows that have only separators, or spaces around labels."""
    rows = chunk.dropna(how="all", subset=[name for name in chunk if name not in texts])
    return rows.assign(**{name: rows[name].str.strip() for name in texts})


def _metadata(path: Path) -> dict[str, Any]:
    """The few fields of a GWAS-SSF metadata file that matter here, summed over its samples."""
    text = read_text(path)
    found = dict[str, Any]()

    def total(name: str) -> int:
        return sum(map(int, re.findall(rf'\b{name}"?:\s*(\d{{1,12}})\b', text)))

    cases, controls = total("case_count"), total("control_count")
    if n := total("sample_size") or cases + controls:
        found["n"] = n
    if cases:
        found["case_share"] = cases / (cases + controls if controls else n)
    if trait := re.search(r'^trait_description:\s*(?:\[|-)\s*("(?:[^"\\]|\\.)*"|.*)', text, re.MULTILINE):
        found["trait"] = (
            json.loads(trait[1], strict=False) if re.fullmatch(r'"[^\\]*"', trait[1]) else trait[1].strip("'\"] ")
        )
    if build := re.search(r'^genome_assembly:\s*["\']?(\w+)', text, re.MULTILINE):
        found["build"] = build[1]
    return found
