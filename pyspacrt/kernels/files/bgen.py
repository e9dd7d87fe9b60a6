"""A two-allele BGEN record's probabilities as dosages of one allele (BGEN specification 1.3, layout 2).

A sample of ploidy Z has Z numbers of `bits` bits each. Unphased, they are the chances of 0, 1, ... copies of the second
allele; phased, each haplotype's chance of the first. `ploidy` has a byte a sample, whose top bit marks a missing call.
"""

import numpy as np

from pyspacrt.kernels.jit import kernel, vector_kernel

NO_CALL = np.int32(-1)


@vector_kernel
def diploid_dosages(
    numbers: np.ndarray, ploidy: np.ndarray, is_phased: bool, flipped_from: int, out: np.ndarray
) -> None:
    """Where all are diploid and `numbers` are whole bytes: the first allele's dosage in their units, or NO_CALL.

    Unless `flipped_from` is 0, each dosage is taken from it.
    """
    copies = np.int32(1 if is_phased else 2)
    for i in range(out.size):
        total = np.int32(copies * numbers[2 * i] + numbers[2 * i + 1])
        dosage = np.int32(flipped_from - total) if flipped_from else total
        out[i] = NO_CALL if ploidy[i] & 0x80 else (np.int32(-2) if dosage < 0 else dosage)


@kernel
def any_dosages(data: np.ndarray, ploidy: np.ndarray, bits: int, is_phased: bool, out: np.ndarray) -> None:
    """The first allele's dosages, or NaN, for any number of bits and ploidy up to 2. A haploid dosage is doubled."""
    one = (1 << bits) - 1
    held = 0
    held_bits = 0
    place = 0
    for i in range(out.size):
        count = ploidy[i] & 0x3F
        total = 0
        for k in range(count):
            while held_bits < bits:
                held |= int(data[place]) << held_bits
                held_bits += 8
                place += 1
            total += (held & one) * (2 if count == 1 or (k == 0 and not is_phased) else 1)
            held >>= bits
            held_bits -= bits
        out[i] = np.nan if ploidy[i] & 0x80 or count == 0 else total / one
