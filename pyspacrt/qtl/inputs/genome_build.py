"""Whether the genes and the genotypes are on one human genome build, as far as their files tell.

A file shows its build by its header, by its variants' IDs, or by a position that only one build's chromosome reaches.
The two builds place a gene up to a few million bases apart, so their mixture gives results that look sound and are not.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from pyspacrt._checks import InputError
from pyspacrt.io.text import open_bytes

_BUILDS = ("GRCh37", "GRCh38")
_LENGTHS = {
    "1": (249_250_621, 248_956_422),
    "2": (243_199_373, 242_193_529),
    "3": (198_022_430, 198_295_559),
    "4": (191_154_276, 190_214_555),
    "5": (180_915_260, 181_538_259),
    "6": (171_115_067, 170_805_979),
    "7": (159_138_663, 159_345_973),
    "8": (146_364_022, 145_138_636),
    "9": (141_213_431, 138_394_717),
    "10": (135_534_747, 133_797_422),
    "11": (135_006_516, 135_086_622),
    "12": (133_851_895, 133_275_309),
    "13": (115_169_878, 114_364_328),
    "14": (107_349_540, 107_043_718),
    "15": (102_531_392, 101_991_189),
    "16": (90_354_753, 90_338_345),
    "17": (81_195_210, 83_257_441),
    "18": (78_077_248, 80_373_285),
    "19": (59_128_983, 58_617_616),
    "20": (63_025_520, 64_444_167),
    "21": (48_129_895, 46_709_983),
    "22": (51_304_566, 50_818_468),
    "X": (155_270_560, 156_040_895),
}
"""Of each chromosome, in each of _BUILDS (Genome Reference Consortium)."""
_NAMES = (
    re.compile(r"(?i)GRCh37|hg19|hs37d5|g1k_v37|(?<![a-z0-9])b37"),
    re.compile(r"(?i)GRCh38|hg38|(?<![a-z0-9])b38"),
)
_NAMING_LINE = re.compile(r"(?im)^#[#!] ?(?:reference|contig|assembly|genome-build|genome-version|description).*")
_HEADER_BYTES = 1 << 18


class Evidence(NamedTuple):
    build: str
    reason: str


def _one_of(seen: Iterable[bool], reason: str) -> Evidence | None:
    """`seen` has a flag for each build. Signs of both show nothing."""
    builds = [build for build, is_seen in zip(_BUILDS, seen, strict=True) if is_seen]
    return Evidence(builds[0], reason) if len(builds) == 1 else None


def from_header(path: Path) -> Evidence | None:
    """Of a VCF, a BCF, a .pvar or a GTF. A lifted annotation names its source too, before the words "mapped to"."""
    with open_bytes(path) as stream:
        head = stream.read(_HEADER_BYTES).decode("latin-1")
    lengths = set(map(int, re.findall(r"(?m)^##contig=<.*\blength=(\d+)", head)))
    by_length = (not lengths.isdisjoint(own) for own in zip(*_LENGTHS.values(), strict=True))
    lines = " ".join(line.rpartition("mapped to")[2] for line in _NAMING_LINE.findall(head))
    reason = f"the header of {path.name}"
    return _one_of(by_length, reason) or _one_of((bool(name.search(lines)) for name in _NAMES), reason)


def from_variant_id(name: str) -> Evidence | None:
    """As in GTEx's chr1_13550_G_A_b38."""
    return _one_of((bool(pattern.search(name)) for pattern in _NAMES), f"the ID {name!r}")


def from_positions(last_positions: Mapping[str, float]) -> Evidence | None:
    """From the largest position on each chromosome."""
    placed = [(position, _LENGTHS[name]) for name, position in last_positions.items() if name in _LENGTHS]
    fits = [all(position <= lengths[k] for position, lengths in placed) for k in range(len(_BUILDS))]
    return _one_of(fits, "positions past the ends of the other build's chromosomes")


def require_one_build(of_genes: Iterable[Evidence | None], of_variants: Iterable[Evidence | None]) -> None:
    """Each list has the surest evidence first: positions, since a lifted file may keep its header and IDs."""
    genes, variants = (next(filter(None, listed), None) for listed in (of_genes, of_variants))
    if genes and variants and genes.build != variants.build:
        raise InputError(
            f"The genes are on {genes.build} (by {genes.reason}), but the genotypes on {variants.build} (by "
            f"{variants.reason}). Give the genes' start sites on {variants.build}, as a GTF in genes."
        )
