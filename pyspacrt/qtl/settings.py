"""What a block's tests need of a run's options."""

from typing import NamedTuple

from pyspacrt.gwas.allele_filters import Filters
from pyspacrt.options.qtl import QtlOptions
from pyspacrt.tails.options import TailOptions

_NEVER = 1e-300


class QtlSettings(NamedTuple):
    family: str
    filters: Filters
    tail: TailOptions
    fdr: float
    max_signals: int
    max_p: float | None

    @classmethod
    def of(cls, options: QtlOptions) -> "QtlSettings":
        # The ladder's "checked" with no p-value to check is the saddlepoint on its fast routes, which are within 1%.
        tail = "normal" if options.tail == "normal" else "checked"
        refine_below = _NEVER if options.tail == "saddlepoint" else None
        return cls(
            options.family,
            Filters(options.min_maf, options.min_mac, options.max_missing),
            TailOptions(two_sided="outward", tail=tail, refine_below=refine_below),
            options.fdr,
            options.max_signals,
            options.max_p,
        )
