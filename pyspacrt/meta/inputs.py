"""One study's results, read in pieces and brought to one set of columns."""

import json
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.results.files import read_table
from pyspacrt.io.text import existing
from pyspacrt.meta.layouts import ALLELES, find_columns
from pyspacrt.meta.text_tables import ROWS_AT_ONCE, TextTable, read_metadata
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.stored import RunInFolder, StoredRun
from pyspacrt.screen.inputs.pair_types import DISCOVERY, NEGATIVE
from pyspacrt.tails.sides import normal_scores

UNNAMED_TRAIT = "trait"
_PAIR = ("response_id", "grna_target")
_LABELS = (*_PAIR, *ALLELES, "chromosome", "id", "trait", "strand", "status", "test", "alt", "pair_type")
_NUMBERED_BASES = {"1": "A", "2": "C", "3": "G", "4": "T"}
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")
_PLACE_IN_ID = r"^([^:]+):(\d{1,12})(?:[:_].*)?$"
Reader = Callable[[Collection[str], Collection[str]], Iterator[pd.DataFrame]]
"""Given some headings, and those of them that are text, it yields the table in pieces."""


@dataclass
class Table:
    """A study as it was given."""

    name: str
    headings: list[str]
    read: Reader
    identity: list[Any]
    """Files, or the table itself."""
    defaults: dict[str, Any] = field(default_factory=dict)
    """Values for what it lacks."""
    alternative: str | None = None
    """None if the study does not say."""
    folder: Path | None = None
    """That of a stored run."""


class Summary:
    def __init__(self, table: Table, number: int, given_columns: Mapping[str, str]) -> None:
        self.table, self.name, self.defaults = table, table.name, table.defaults
        if "max_p" in table.headings:
            raise InputError(
                f"{table.name} is truncated: it was run with max_p, and has only its smallest p-values. Combining "
                "those would give false hits. Run it without max_p; `variants` can limit that to the ones of interest."
            )
        self.tool, self._columns, self.used_keys = find_columns(table.headings, given_columns, number, table.name)
        roles = self._columns.keys()
        self.of = "screens" if roles >= set(_PAIR) else "gwas"
        self.alternative = "two-sided"
        """Of a screen's p-values."""
        self._require_columns()
        is_linear = "linear" in roles or (self.tool == "SAIGE" and "n_cases" not in roles)
        self.may_be_binary = self.defaults.get("is_binary", not (is_linear or "status" in roles))
        """Whether it says so, or does not say otherwise."""
        # GWAS-SSF numbers the mitochondria 25, which in PLINK is a part of X.
        self._is_ssf = "status" not in roles and self._columns.get("base_pair_location") == "base_pair_location"
        first = next(self._chunks(), pd.DataFrame(columns=list(roles)))
        alleles = {allele for role in ALLELES if role in roles for allele in _labels(first[role])}
        self.has_numbered_bases = alleles <= _NUMBERED_BASES.keys() and not alleles <= {"1", "2"}
        self.has_positions = self.of == "screens" or roles >= {"chromosome", "base_pair_location"}
        self._has_places_in_ids = (
            not self.has_positions and pd.Series(_labels(first["id"])).str.match(_PLACE_IN_ID).all()
        )
        self.has_positions |= self._has_places_in_ids
        self.has_effects = not roles.isdisjoint(("beta", "odds_ratio", "hazard_ratio"))

    def _require_columns(self) -> None:
        """Each need has some ways to meet it, and each way some roles."""
        p_value = [["p_value"], ["neg_log_10_p_value"]]
        needs = [[[role]] for role in ("n_trt", "z")] + [p_value]
        if self.of == "gwas":
            by_z_scores = [["z", "n"]] if "standard_error" not in self._columns else []
            needs = [
                [["chromosome", "base_pair_location"], ["id"]],
                *([[role]] for role in ALLELES),
                [["beta"], ["odds_ratio"], ["hazard_ratio"], *by_z_scores],
                [["standard_error"], *p_value],
            ]
        for ways in needs:
            if not any(self._columns.keys() >= set(way) for way in ways):
                role = next(role for role in ways[0] if role not in self._columns)
                raise InputError(
                    f"{self.name} has no column {role!r}; it has {_checks.some(self.table.headings, 20)}. "
                    f"If one of those is it, name it in columns, as in {role}=NAME."
                )

    def _chunks(self) -> Iterator[pd.DataFrame]:
        """With roles for headings."""
        texts = [heading for role, heading in self._columns.items() if role in _LABELS]
        for chunk in self.table.read(set(self._columns.values()), texts):
            yield pd.DataFrame({role: chunk[heading] for role, heading in self._columns.items()}, copy=False)

    def tested(self) -> Iterator[pd.DataFrame]:
        """The rows that have a test, with `log_p` and every column that a meta-analysis may use."""
        for chunk in self._chunks():
            with np.errstate(divide="ignore", invalid="ignore"):
                numbers = self._pair_numbers(chunk) if self.of == "screens" else self._variant_numbers(chunk)
            is_tested = ~np.isnan(numbers["log_p"] + numbers["z" if self.of == "screens" else "beta"])
            if "effect_allele" in chunk:  # A row of totals has none.
                is_tested &= chunk["effect_allele"].notna().to_numpy()
            if "status" in chunk:
                is_tested &= _labels(chunk["status"]) != "degenerate"
            if "test" in chunk:  # The other rows are of covariates, or of other codings.
                is_tested &= _labels(chunk["test"], lambda name: name.partition("-")[0]) == "ADD"
            rows = chunk if is_tested.all() else chunk[is_tested]
            labels = self._pairs(rows) if self.of == "screens" else self._variants(rows)
            texts = {role: pd.Series(values, dtype=values.dtype) for role, values in labels.items()}
            yield pd.DataFrame(texts | {role: values[is_tested] for role, values in numbers.items()}, copy=False)

    def _numbers(self, chunk: pd.DataFrame, role: str) -> np.ndarray:
        default = self.defaults.get(role, np.nan)
        if role not in chunk:
            return np.full(len(chunk), default, dtype=float)
        column = chunk[role]
        if not pd.api.types.is_numeric_dtype(column.dtype):
            column = column.astype(object).replace("\u2212", "-", regex=True)  # a typeset minus sign
            if role == "p_value":
                column = column.replace(r"^\s*<.*", "0", regex=True)
        try:
            values = column.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.name}, column {self._columns[role]!r} must hold numbers, or NA ({error})."
            ) from None
        return np.where(np.isnan(values), default, values)

    def _log_pvalues(self, chunk: pd.DataFrame) -> np.ndarray:
        p_values = self._numbers(chunk, "p_value")
        strengths = self._numbers(chunk, "neg_log_10_p_value")
        if np.any((p_values < 0) | (p_values > 1) | (strengths < -1e-9)):
            raise InputError(f"{self.name} has p-values outside 0 to 1; -log10 p goes in neg_log_10_p_value.")
        log_pvalues = np.where(np.isnan(strengths), np.log(p_values), -strengths * np.log(10))
        return np.minimum(log_pvalues, 0)

    def _pairs(self, rows: pd.DataFrame) -> dict[str, np.ndarray]:
        """In a table without types, a tested pair that has no q-value is that of a control guide."""
        labels = {role: _labels(rows[role]) for role in _PAIR}
        if "pair_type" in rows:
            return labels | {"pair_type": _labels(rows["pair_type"].astype(object).fillna(DISCOVERY))}
        is_control = np.isnan(self._numbers(rows, "q_value")) & ("q_value" in rows)
        return labels | {"pair_type": np.where(is_control, NEGATIVE, DISCOVERY).astype(object)}

    def _pair_numbers(self, chunk: pd.DataFrame) -> dict[str, np.ndarray]:
        roles = "n_trt", "z", "fold_change", "se_fold_change", "replicate_correlation"
        numbers = {role: self._numbers(chunk, role) for role in roles} | {"log_p": self._log_pvalues(chunk)}
        if "replicate_correlation" not in chunk and "cell_p_value" in chunk:
            # The two p-values' scores show what share of the variance is guide noise. All of it may be shared.
            by_cells = np.log(np.maximum(self._numbers(chunk, "cell_p_value"), 1e-300))
            kept = normal_scores(numbers["log_p"], self.alternative) / normal_scores(by_cells, self.alternative)
            numbers["replicate_correlation"] = 1 - kept**2
        return numbers | {"replicate_correlation": np.nan_to_num(numbers["replicate_correlation"]).clip(0, 1)}

    def _variant_numbers(self, chunk: pd.DataFrame) -> dict[str, np.ndarray]:
        column = partial(self._numbers, chunk)
        frequency = column("effect_allele_frequency")
        if np.any((frequency < 0) | (frequency > 1)):
            raise InputError(
                f"{self.name} has allele frequencies outside 0 to 1. If they are percentages, divide them."
            )
        n = _first_known(column("n"), column("n_cases") + column("n_controls"))
        z = _first_known(column("z"), column("statistic") / np.sqrt(column("score_variance")))
        beta = _first_known(column("beta"), np.log(column("odds_ratio")), np.log(column("hazard_ratio")))
        error = column("standard_error")
        if not self.has_effects:  # In standard deviations of the trait.
            error = (n * _first_known(2 * frequency * (1 - frequency), np.full(n.size, 0.5))) ** -0.5
            beta = z * error
        log_p = self._log_pvalues(chunk)
        # A p-value that was written as 0, or not at all, is still in the estimate and its error.
        lost = log_p == -np.inf if chunk.keys().isin(("p_value", "neg_log_10_p_value")).any() else slice(None)
        log_p[lost] = np.log(2) + special.log_ndtr(-np.abs(beta[lost] / error[lost]))
        return {
            "beta": beta,
            "standard_error": error,
            "effect_allele_frequency": frequency,
            "n": n,
            "n_cases": _first_known(column("n_cases"), n * self.defaults.get("case_share", np.nan)),
            "statistic": column("statistic"),
            "z": z,
            "info": column("info"),
            "log_p": log_p,
        }

    def _variants(self, rows: pd.DataFrame) -> dict[str, np.ndarray]:
        def labels(role: str, default: str) -> np.ndarray:
            return _labels(rows[role]) if role in rows else np.full(len(rows), default, dtype=object)

        ids = _ids(rows["id"]) if "id" in rows else labels("id", ".")
        if self._has_places_in_ids:
            places = pd.Series(ids, rows.index, object).str.extract(_PLACE_IN_ID)
            rows = rows.assign(chromosome=places[0], base_pair_location=pd.to_numeric(places[1]))
        positions = self._numbers(rows, "base_pair_location") if self.has_positions else np.zeros(len(rows))
        if not np.all(np.abs(positions) < 1e12):
            raise InputError(f"{self.name} has a variant without a position; drop it.")
        chromosomes = labels("chromosome", "0") if self.has_positions else np.full(len(rows), "0", dtype=object)
        return {
            "chromosome": np.where(chromosomes == "25", "MT", chromosomes) if self._is_ssf else chromosomes,
            "base_pair_location": positions.astype(np.int64) + 1 - self.defaults.get("first_position", 1),
            **dict(zip(ALLELES, self._alleles(rows), strict=True)),
            "id": ids,
            "trait": labels("trait", self.defaults.get("trait", UNNAMED_TRAIT)),
        }

    def _alleles(self, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        spell = _numbered_base if self.has_numbered_bases else str.upper
        effect, other = (_labels(rows[role], spell) for role in ALLELES)
        if "alt" in rows:  # plink2 tests the minor allele, which may be REF.
            other = np.where(effect == other, _labels(rows["alt"], spell), other)
        if "strand" in rows and (is_reverse := _labels(rows["strand"]) == "-").any():
            for alleles in (effect, other):
                alleles[is_reverse] = [allele.translate(_OTHER_STRAND)[::-1] for allele in alleles[is_reverse]]
        return effect, other


def _numbered_base(allele: str) -> str:
    return _NUMBERED_BASES.get(allele, allele.upper())


def _labels(column: pd.Series, spell: Callable[[str], str] | None = None) -> np.ndarray:
    """Text without spaces around it. A missing label is a dot."""
    codes, distinct = pd.factorize(column)
    texts = map(str.strip, map(str, distinct.tolist()))
    return np.array([*(map(spell, texts) if spell else texts), "."], dtype=object)[codes]


def _ids(column: pd.Series) -> np.ndarray:
    """`_labels`, for a column in which few repeat."""
    return np.fromiter(map(str.strip, map(str, column.to_numpy(object, na_value="."))), object, len(column))


def _first_known(values: np.ndarray, *others: np.ndarray) -> np.ndarray:
    for other in others:
        values = np.where(np.isnan(values), other, values)
    return values


def open_summary(source: Any, number: int, columns: Mapping[str, str] | None = None) -> Summary:
    return Summary(_open_table(source, f"study {number}"), number, columns or {})


def _in_pieces(name: str, frames: Callable[[], Iterator[pd.DataFrame]], identity: list[Any], **more: Any) -> Table:
    def read(_columns: Collection[str], _texts: Collection[str]) -> Iterator[pd.DataFrame]:
        for frame in frames():
            for start in range(0, len(frame), ROWS_AT_ONCE):
                yield frame.iloc[start : start + ROWS_AT_ONCE].rename(columns=str)

    return Table(name, list(map(str, next(frames(), ()))), read, identity, **more)


def _open_table(source: Any, name: str) -> Table:
    if isinstance(source, pd.DataFrame):
        return _in_pieces(name, lambda: iter([source]), [source])
    if hasattr(source, "_run"):
        return _of_run(name, source._run)
    if not isinstance(source, str | Path):
        raise InputError(f"{name} must be a run, its folder, a data frame or a file; got {type(source).__name__}.")
    path = existing(source)
    if path.is_dir():
        folder = RunFolder(path).require_run()
        if not folder.manifest["complete"]:
            raise InputError(f"The run in {path} is unfinished; finish it first.")
        return _of_run(str(path), RunInFolder(folder))
    if path.suffix == ".parquet":
        return _in_pieces(str(path), partial(read_table, path), [path])
    metadata = [file for file in [path.with_name(f"{path.name}-meta.yaml")] if file.exists()]
    defaults = read_metadata(metadata[0], path) if metadata else {}
    table = TextTable(path)
    return Table(str(path), table.headings, table.chunks, [path, *metadata], defaults)


def _of_run(name: str, run: StoredRun) -> Table:
    settings = run.manifest["settings"]
    inputs = run.manifest.get("inputs")
    identity = [[json.dumps([inputs, settings], default=str)]] if inputs else [run.table("results")]
    if run.has("gene_sets"):
        warnings.warn(f"Only the genes of {name} are combined. For its sets, give the gene_sets tables.", stacklevel=2)
    return _in_pieces(
        name,
        partial(run.chunks, "results"),
        identity,
        defaults={"build": settings["ssf"]} if settings.get("ssf") else {},
        alternative=settings.get("alternative"),
        folder=run.folder.path if isinstance(run, RunInFolder) else None,
    )
