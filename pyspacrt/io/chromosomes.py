"""One rule for chromosome labels. Numbers past 22 have PLINK's meaning for humans."""

import re
import unicodedata
from functools import lru_cache

_SYNONYMS = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
_PART_OF = {"PAR1": ("XY", "X"), "PAR2": ("XY", "X"), "XY": ("X",)}


@lru_cache(maxsize=4096)
def plain_chromosome(name: str) -> str:
    """chr1, 01 and 1 are one chromosome, and so are X and 23."""
    plain = re.sub(r"^(CHR)?0*(?=.)", "", unicodedata.normalize("NFKC", name).upper())
    # A column of chromosomes is often saved as floating-point numbers.
    if re.fullmatch(r"\d{1,2}(\.\d+)?(E\+?0?\d)?", plain) and float(plain).is_integer():
        plain = str(int(float(plain)))
    return _SYNONYMS.get(plain, plain)


def chromosomes_holding(name: str) -> tuple[str, ...]:
    """The plain label, and then those that include it: the pseudoautosomal regions lie on X."""
    plain = plain_chromosome(name)
    return plain, *_PART_OF.get(plain, ())


def chromosome_number(name: str) -> int | None:
    """From 1 to 25, as the GWAS Catalog counts: X is 23, Y 24 and MT 25. None for any other sequence."""
    whole = chromosomes_holding(name)[-1]
    return int(whole) if whole.isdecimal() and 1 <= int(whole) <= 22 else {"X": 23, "Y": 24, "MT": 25}.get(whole)
