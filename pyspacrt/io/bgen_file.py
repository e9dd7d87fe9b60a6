"""BGEN. The second allele is the effect allele, unless the file was written with REF last."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.genotypes import Decoded, SequentialSource, VariantFilter
from pyspacrt.io.text import existing, read_text


class BgenSource(SequentialSource):
    def __init__(self, path: Path, chosen: VariantFilter, ref_last: bool) -> None:
        library = optional_module("bgen", "genotypes", "Reading BGEN")
        self.files, self._ref_last = [existing(path)], ref_last
        try:
            reader = library.BgenReader(str(path), delay_parsing=True)
        except (ValueError, RuntimeError, IndexError) as error:
            raise InputError(f"{path} is not a readable BGEN file ({error}).") from None
        self.samples, self.families = list(reader.samples), None
        if (listing := path.with_suffix(".sample")).exists():
            lines = [line.split() for line in read_text(listing).split("\n") if line.strip()]
            rows = lines[2:]
            if len(rows) != len(self.samples):
                raise InputError(
                    f"{listing} lists {len(rows):,} samples but {path} has {len(self.samples):,}; "
                    "they do not belong together."
                )
            paired = lines[0][1:2] == ["ID_2"]
            self.samples = [row[paired] for row in rows]
            self.families = [row[0] for row in rows] if paired else None
            self.files.append(listing)
        elif not reader.header.has_sample_ids:
            raise InputError(f"{path} has no sample IDs. Put its {listing.name} beside it.")
        self._library = library
        super().__init__(self._all_records(reader), reader.header.nvariants, len(self.samples), chosen)

    def labels(self) -> Iterator[tuple[str, int, str]]:
        records = self._all_records(self._library.BgenReader(str(self.files[0]), delay_parsing=True))
        return ((record.chrom, record.pos, record.rsid or record.varid) for record in records)

    def _all_records(self, reader: Any) -> Iterator[Any]:
        seen, size = 0, self.files[0].stat().st_size
        try:
            for record in reader:
                if record.next_variant_offset > size:
                    break
                seen += 1
                yield record
        except (ValueError, RuntimeError, IndexError):
            pass
        if seen != reader.header.nvariants:
            raise InputError(
                f"{self.files[0]} is truncated or damaged after variant {seen:,} of {reader.header.nvariants:,}."
            )

    def _variants(self, record: Any) -> Iterator[tuple[tuple, Callable[[], Decoded]]]:
        alleles = list(record.alleles)
        reference = alleles.pop(-1 if self._ref_last else 0)
        yield (
            (record.chrom, record.pos, ",".join(alleles), reference, record.rsid or record.varid),
            partial(self._dosages, record),
        )

    def _dosages(self, record: Any) -> Decoded:
        if len(record.alleles) != 2:
            return np.full(len(self.samples), np.nan, dtype=np.float32), np.zeros(len(self.samples), dtype=bool)
        try:
            return self._decoded(record)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{self.files[0]} is damaged at {record.chrom}:{record.pos} ({error}).") from None

    def _decoded(self, record: Any) -> Decoded:
        ploidy = record.ploidy
        if (ploidy == 2).all() and not record.is_phased:
            dosages = record.alt_dosage
        else:
            chances = record.probabilities
            diploid = chances[:, 1] + (chances[:, -1] if record.is_phased else 2 * chances[:, -1])
            dosages = np.where(ploidy == 1, 2 * chances[:, 1], diploid)
        # Probabilities are stored in a few bits, so a hard call can come back a rounding error off.
        dosages = np.where(np.abs(dosages - np.rint(dosages)) < 1e-6, np.rint(dosages), dosages).astype(np.float32)
        return 2 - dosages if self._ref_last else dosages, ploidy == 1
