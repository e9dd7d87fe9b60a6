"""Which reader a path of genotypes needs."""

import re
from collections.abc import Sequence
from pathlib import Path

from pyspacrt import _checks
from pyspacrt._checks import InputError, MissingFileError
from pyspacrt.io.genotypes.bgen import BgenSource
from pyspacrt.io.genotypes.joined import JoinedSource
from pyspacrt.io.genotypes.plink import PlinkSource
from pyspacrt.io.genotypes.source import LARGEST_BLOCK, GenotypeSource, VariantFilter
from pyspacrt.io.genotypes.vcf import VcfSource
from pyspacrt.io.text import existing


def open_genotypes(
    paths: Sequence[str | Path],
    chosen: VariantFilter,
    *,
    ref_last: bool = False,
    threads: int = 1,
    sample: str | Path | None = None,
    block_size: int = LARGEST_BLOCK,
) -> GenotypeSource:
    """A block has `block_size` variants at most, except in a VCF with an index, which has blocks of its own."""
    # A cluster's workers have working folders of their own.
    names = [str(Path(path).expanduser().absolute()) for path in paths]
    if sample is not None and not any(name.lower().endswith(".bgen") for name in names):
        raise InputError("sample names the samples of a BGEN file, and there is none; leave it out.")
    listing = None if sample is None else existing(sample)
    sources = [_open_one(name, chosen, ref_last, threads, listing, block_size) for name in names]
    files = [source.files[0].resolve() for source in sources]
    if repeated := sorted({str(file) for file in files if files.count(file) > 1}):
        raise InputError(f"{_checks.some(repeated)} is given twice; name each set of files once.")
    source = sources[0] if len(sources) == 1 else JoinedSource(sources)
    chosen.require_some(source.variants(), _checks.some(list(map(str, paths))))
    return source


def is_vcf(name: str) -> bool:
    return bool(re.search(r"(?i)\.(vcf|vcf\.gz|vcf\.bgz|bcf)$", name))


def _open_one(
    name: str, chosen: VariantFilter, ref_last: bool, threads: int, listing: Path | None, block_size: int
) -> GenotypeSource:
    if is_vcf(name):
        return VcfSource(Path(name), chosen, threads, block_size)
    if name.lower().endswith(".bgen"):
        return BgenSource(Path(name), chosen, ref_last, listing, block_size)
    prefix = re.sub(r"\.(bed|bim|fam|pgen|pvar|pvar\.zst|psam)$", "", name)
    has_pgen = Path(prefix + ".pgen").exists()
    has_bed = Path(prefix + ".bed").exists()
    wants_bed = name.endswith(".bed") or (name.endswith((".bim", ".fam")) and (has_bed or not has_pgen))
    if not wants_bed and (prefix != name or has_pgen):
        return PlinkSource(prefix, ".pgen", chosen, block_size)
    if wants_bed or has_bed:
        return PlinkSource(prefix, ".bed", chosen, block_size)
    raise MissingFileError(
        f"{name} is not a .vcf, .bcf or .bgen file, and neither {prefix}.pgen nor {prefix}.bed exists."
    )
