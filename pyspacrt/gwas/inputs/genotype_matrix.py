"""Genotypes that are given as a samples-by-variants matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.genotypes.source import Piece, Unlisted, VariantFilter, listed_pieces
from pyspacrt.io.variant_names import Variant
from pyspacrt.models.covariates import is_unlabelled

_VARIANTS_A_BLOCK = 256


class MatrixSource:
    def __init__(
        self, matrix: Any, sample_ids: Sequence[Any] | None, variant_ids: Sequence[Any] | None, chosen: VariantFilter
    ) -> None:
        if hasattr(matrix, "iloc"):
            sample_ids = matrix.index if sample_ids is None and not is_unlabelled(matrix.index) else sample_ids
            variant_ids = matrix.columns if variant_ids is None and matrix.ndim == 2 else variant_ids
        if hasattr(matrix, "tocsc"):
            self._matrix = matrix.tocsc()
        else:
            is_plain = type(matrix) is np.ndarray and matrix.dtype.kind in "biuf"
            self._matrix = matrix if is_plain else _checks.floats("genotypes", matrix)
            self._matrix = self._matrix[:, None] if self._matrix.ndim == 1 else self._matrix
        if self._matrix.ndim != 2 or 0 in self._matrix.shape:
            raise InputError(
                f"genotypes must be a path, or a matrix with samples in rows; its shape is {self._matrix.shape}."
            )
        if chosen.regions:
            raise InputError("region needs a genotype file; a matrix has no positions.")
        self.has_ids = sample_ids is not None
        self._chosen = chosen
        self.samples, self._ids = (
            _labels(*labelling)
            for labelling in zip(
                ("sample_ids", "variant_ids"), (sample_ids, variant_ids), self._matrix.shape, strict=True
            )
        )
        self.families: list[str] | None = None
        self.files: list[Path] = []
        self.block_count = -(-len(self._ids) // _VARIANTS_A_BLOCK)
        chosen.require_some(self.variants(), "the matrix")

    def variants(self) -> Iterator[tuple[int, Variant]]:
        return ((number, row) for number in range(self.block_count) for row in self._chosen_in(number))

    def _chosen_in(self, number: int) -> list[Variant]:
        span = range(len(self._ids))[number * _VARIANTS_A_BLOCK : (number + 1) * _VARIANTS_A_BLOCK]
        return list(filter(self._chosen.keeps, (Variant("0", j + 1, "ALT", "REF", self._ids[j]) for j in span)))

    def block(self, number: int) -> "_MatrixBlock":
        variants = self._chosen_in(number)
        dosages = self._matrix[:, [variant.base_pair_location - 1 for variant in variants]].T
        if hasattr(dosages, "sum_duplicates"):
            dosages.sum_duplicates()
        return _MatrixBlock(variants, dosages)


@dataclass(frozen=True)
class _MatrixBlock:
    variants: list[Variant]
    dosages: Any
    """Variants x samples: an array, or a canonical CSR matrix."""

    def only(self, positions: frozenset[int]) -> "_MatrixBlock":
        rows = [k for k, variant in enumerate(self.variants) if variant.base_pair_location in positions]
        return _MatrixBlock([self.variants[k] for k in rows], self.dosages[rows])

    def pieces(self) -> Iterator[Piece]:
        if hasattr(self.dosages, "indptr"):
            listed = (Unlisted(variant, partial(self._copy_row, k)) for k, variant in enumerate(self.variants))
        else:
            rows = (np.array(row, dtype=float) for row in self.dosages)
            listed = (Unlisted.of_dosages(*dosage_row) for dosage_row in zip(self.variants, rows, strict=True))
        return listed_pieces(listed, self.dosages.shape[1])

    def _copy_row(self, row: int, rows: np.ndarray, values: np.ndarray) -> tuple[int, float]:
        entries = slice(*self.dosages.indptr[row : row + 2])
        stored = self.dosages.data[entries]
        rows[: stored.size], values[: stored.size] = self.dosages.indices[entries], stored
        return stored.size, np.nan if np.any((stored < 0) | (stored > 2.001)) else 0.0


def _labels(name: str, given: Sequence[Any] | None, count: int) -> list[str]:
    labels = list(map(str, range(count) if given is None else given))
    if len(labels) != count:
        raise InputError(f"{name} has {len(labels)} names but genotypes has {count} (samples go in rows).")
    return labels
