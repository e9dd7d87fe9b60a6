"""How a GWAS keeps to its memory budget: how many traits share a pass over the genotypes, and on how many cores.

The bytes here are upper estimates, which `python -m validation cohort_memory` holds against measured peaks.
"""

from typing import NamedTuple

from pyspacrt.gwas.null_models.all_traits import NullModels
from pyspacrt.io.genotypes.source import LARGEST_BLOCK, MOST_CARRIERS
from pyspacrt.scan.budget import BYTES_A_HELPER, allowance
from pyspacrt.scan.job import Resources

PANEL = 16
"""So many traits' rows of a block are stored together. A pass takes whole panels, so the files never depend on it."""
_ROWS_A_BLOCK, _FEWEST_VARIANTS = 1 << 17, 256
_BYTES_A_ROW = 450
"""Of a block, while it is turned into a table."""
_BYTES_A_CARRIER, _BYTES_A_TALLY = 12, 50_000
_BYTES_TO_WRITE = 48 << 20
"""The writers of tables and plots."""


def variants_a_block(traits: int, is_truncated: bool) -> int:
    """At most."""
    return LARGEST_BLOCK if is_truncated else min(max(_ROWS_A_BLOCK // traits, _FEWEST_VARIANTS), LARGEST_BLOCK)


class Schedule(NamedTuple):
    traits: int
    """In one pass."""
    threads: int
    helpers: int
    """So many of the threads have a process of their own."""


def schedule(nulls: NullModels, n: int, rows: int, held: int, resources: Resources, least: int = PANEL) -> Schedule:
    """`rows` is how many of a block's rows each trait holds at once, and `held` the caller's own bytes.

    Cores come first, since they speed up every test, and a pass's traits share only the reading.
    """
    count, width = len(nulls.names), nulls.width
    # The samples' IDs, and the shared design in both precisions.
    fixed = held + n * (150 + 12 * width) + _BYTES_A_TALLY * count
    a_trait = n * nulls.bytes_a_sample
    to_fit = n * (300 + 40 * width)
    a_piece = _BYTES_A_CARRIER * min(MOST_CARRIERS, n * LARGEST_BLOCK // 8)
    # Beside a piece: its recoded copy, a few variants' terms for everyone, or the next chromosome's fit.
    to_scan = a_piece + max(a_piece, min(40 << 20, n * 4000), to_fit * nulls.refits)
    to_finish = count * rows * _BYTES_A_ROW + _BYTES_TO_WRITE
    rows_of_trait = rows * _BYTES_A_ROW + _BYTES_A_TALLY
    least = min(least, count)
    a_thread = max(to_fit, to_scan + least * rows_of_trait, to_finish)
    what = f"{least} {'trait' if least == 1 else 'traits'} of {n:,} samples" + " at a time" * (least < count)
    threads, spare = allowance(resources.memory, fixed + least * a_trait, a_thread, resources.threads, what)
    more = min(spare // (a_trait + threads * rows_of_trait) // least * least, count - least)
    more = count - least if (count - least) * (a_trait + threads * rows_of_trait) <= spare else more
    spare -= more * (a_trait + threads * rows_of_trait)
    # A helper maps the models, but builds for itself what they build on demand.
    shared = n * 12 * width + (least + more) * a_trait
    helpers = threads - 1 if resources.memory is None else min(spare // (BYTES_A_HELPER + shared), threads - 1)
    return Schedule(least + more, threads, helpers if resources.client is None else 0)
