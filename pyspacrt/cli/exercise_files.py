"""Small genotype files, whose readers' kernels `exercises` compiles. Calls are people x variants."""

import struct
import zlib
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pyspacrt.io.genotypes.plink import write_bed

_BGEN_HEADER_BYTES = 20
_BGEN_ZLIB = 1
_BGEN_LAYOUT_2 = 2 << 2
_BGEN_HAS_SAMPLE_IDS = 1 << 31
_ALLELES = _PLOIDY = 2


def write_each_format(calls: np.ndarray, ids: list[str]) -> list[str]:
    """Write the calls to the working folder, in each format that this install can read. Returns the files' names."""
    write_bed(Path("a"), calls.T, ids, [f"v{k}" for k in range(calls.shape[1])])
    names = ["a.bed"]
    if find_spec("pgenlib"):
        _write_pgen("b", calls, ids)
        names.append("b.pgen")
    if find_spec("deflate") and find_spec("zstandard"):
        for bits in (8, 16, 32):
            Path(f"c{bits}.bgen").write_bytes(_bgen(calls, ids, bits))
            names.append(f"c{bits}.bgen")
    if find_spec("cyvcf2"):
        Path("d.vcf").write_text(_vcf(calls, ids))
        names.append("d.vcf")
    return names


def _lines(rows: list[list[str]]) -> str:
    return "".join("\t".join(row) + "\n" for row in rows)


def _site(k: int) -> list[str]:
    """The chromosome, position, ID and alleles of variant k."""
    return ["1", str(k + 1), f"v{k}", "G", "A"]


def _write_pgen(prefix: str, calls: np.ndarray, ids: list[str]) -> None:
    import pgenlib

    count = calls.shape[1]
    Path(f"{prefix}.psam").write_text("#IID\n" + "\n".join(ids) + "\n")
    Path(f"{prefix}.pvar").write_text(_lines([["#CHROM", "POS", "ID", "REF", "ALT"], *map(_site, range(count))]))
    with pgenlib.PgenWriter(f"{prefix}.pgen".encode(), len(ids), count, False) as writer:
        writer.append_biallelic_batch(np.ascontiguousarray(calls.T, np.int8))


def _vcf(calls: np.ndarray, ids: list[str]) -> str:
    head = '##fileformat=VCFv4.2\n##contig=<ID=1>\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    rows = [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids]]
    spelled = np.array(["0/0", "0/1", "1/1"])[calls.T]
    rows += [[*_site(k), ".", ".", ".", "GT", *genotypes] for k, genotypes in enumerate(spelled)]
    return head + _lines(rows)


def _bgen(calls: np.ndarray, ids: list[str], bits: int) -> bytes:
    """BGEN 1.2 with layout 2 and zlib, and so many bits to a probability."""
    n, count = calls.shape
    flags = _BGEN_ZLIB | _BGEN_LAYOUT_2 | _BGEN_HAS_SAMPLE_IDS
    header = struct.pack("<III4sI", _BGEN_HEADER_BYTES, count, n, b"bgen", flags)
    names = b"".join(map(_counted_text, ids))
    # A block's length includes the two numbers that open it.
    samples = struct.pack("<II", struct.calcsize("<II") + len(names), n) + names
    offset_of_variants = struct.pack("<I", len(header) + len(samples))
    variants = [_bgen_site(k) + _bgen_genotypes(column, bits) for k, column in enumerate(calls.T)]
    return b"".join([offset_of_variants, header, samples, *variants])


def _counted_text(value: str, length_code: str = "H") -> bytes:
    """The text after its length, whose type is given as in `struct`."""
    return struct.pack(f"<{length_code}", len(value)) + value.encode()


def _bgen_site(k: int) -> bytes:
    chromosome, position, name, *alleles = _site(k)
    # A variant has both an ID and an rsID.
    labels = b"".join(map(_counted_text, (name, name, chromosome)))
    spelled_alleles = b"".join(_counted_text(allele, "I") for allele in alleles)
    return labels + struct.pack("<IH", int(position), _ALLELES) + spelled_alleles


def _bgen_genotypes(calls: np.ndarray, bits: int) -> bytes:
    """One variant's probabilities of 0 and of 1 copy. That of 2 copies is what they leave."""
    certain = 2**bits - 1
    probabilities = (certain * (calls[:, None] == [0, 1])).astype(f"<u{bits // 8}")
    least_and_most_ploidy = (_PLOIDY, _PLOIDY)
    is_phased = False
    data = struct.pack("<IHBB", calls.size, _ALLELES, *least_and_most_ploidy)
    data += bytes([_PLOIDY] * calls.size) + bytes([is_phased, bits]) + probabilities.tobytes()
    unpacked_length = struct.pack("<I", len(data))
    block = unpacked_length + zlib.compress(data)
    return struct.pack("<I", len(block)) + block
