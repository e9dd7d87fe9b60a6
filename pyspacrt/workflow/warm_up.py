"""What a helper process does while it waits for its first block."""

import numpy as np


def cohort_kernels() -> None:
    """Import the scans of a cohort, and load their commonest kernels."""
    import pyspacrt.sets.job  # noqa: F401
    from pyspacrt.workflow.gwas import run_gwas

    calls = np.random.default_rng(0).binomial(1, 0.03, (300, 2))
    run_gwas(calls, np.maximum(calls[:, 0], np.arange(300) % 9 == 0), threads=1, progress=False)


def qtl_kernels() -> None:
    """Import the scan of a QTL study. Its kernels load with its first gene."""
    import pyspacrt.qtl.job  # noqa: F401
