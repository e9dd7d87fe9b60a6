"""How many blocks of genes can be in hand at once."""

from collections.abc import Sequence

from pyspacrt._checks import InputError
from pyspacrt.qtl.inputs.study_inputs import CellType
from pyspacrt.qtl.linkage import DRAWS
from pyspacrt.qtl.plan import GeneBlock
from pyspacrt.scan.budget import Allowance, allowance
from pyspacrt.scan.job import Resources

_BYTES_A_CALL = 5
"""For each variant of a block and each genotyped sample: its dosage, and whether it is haploid."""
_BYTES_A_DOSAGE = 32
"""For each variant and donor: the adjusted genotype, its shape, a conditional step's copies, and the allele counts."""
_BYTES_A_ROTATED_DOSAGE = 8
_BYTES_A_VARIANT = 600
"""Its names, and its fit on the covariates."""
_BYTES_A_PAIR = 300
"""While its block is in hand: its arrays, and its row."""
_BYTES_A_KEPT_PAIR = 200
"""In a run without a folder: its row, and that row's copy when the blocks are joined."""
_DECODING_BYTES = 100 << 20


def _pairs_of(block: GeneBlock) -> int:
    return sum(window.stop - window.start for window in block.windows)


def qtl_allowance(
    blocks: Sequence[GeneBlock],
    cell_types: Sequence[CellType],
    n_samples: int,
    held: int,
    kept_share: float,
    resources: Resources,
) -> Allowance:
    """`held` is the bytes of the inputs, and `kept_share` the share of all pairs that stay in memory."""
    donors = [own.donors for own in cell_types if own.donors]
    most_donors = max(own.samples.size for own in donors)
    held += sum(own.shared_bytes for own in donors)

    a_dosage = _BYTES_A_DOSAGE + _BYTES_A_ROTATED_DOSAGE * (donors[0].spectrum is not None)
    a_variant = _BYTES_A_CALL * n_samples + a_dosage * most_donors + _BYTES_A_VARIANT + DRAWS
    a_block = max(a_variant * block.variants.size + _BYTES_A_PAIR * len(donors) * _pairs_of(block) for block in blocks)
    a_thread = a_block + _DECODING_BYTES
    found = allowance(resources.memory, held, a_thread, resources.threads, "this expression and its widest window")

    n_kept = int(kept_share * len(donors) * sum(map(_pairs_of, blocks)))
    if resources.memory is not None and _BYTES_A_KEPT_PAIR * n_kept > found.spare:
        raise InputError(
            f"{n_kept:,} pairs do not fit in a memory budget of {resources.memory}. Give a folder as out, or keep "
            "fewer with max_p."
        )
    return found._replace(spare=found.spare - _BYTES_A_KEPT_PAIR * n_kept)
