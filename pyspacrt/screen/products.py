"""Every gene of a batch against many targets: cumulants are inner products, so a tile is a matrix product."""

import numpy as np

from pyspacrt.kernels import products as kernels
from pyspacrt.kernels.pairs import OUTCOME

_CELLS_AT_ONCE = 512


class GeneBatch:
    """Genes' residuals, scaled to at most 1 once each gene's largest few are set aside."""

    def __init__(self, genes: int, n: int) -> None:
        listed = min(n, n // 16 + kernels.ALWAYS_DIRECT)
        self.scaled = np.zeros((genes, n))
        self._values = np.zeros((genes, listed))
        self._cells = np.zeros((genes, listed), dtype=np.int32)
        self._floors, self.units = np.zeros(genes), np.ones(genes)
        self.large = kernels.LargeResiduals(self._values, self._cells, self._floors)

    def put(self, gene: int, a: np.ndarray) -> None:
        size = np.abs(a)
        listed = self._cells.shape[1]
        sample = np.sort(size[:: max(1, a.size // 4096)])
        floor = sample[-sample.size // 20]
        cells = np.flatnonzero(size > floor)
        cells = cells[np.argsort(-size[cells])]
        if cells.size > listed:
            floor = size[cells[listed]]
            cells = cells[:listed]
        aside = cells[: kernels.ALWAYS_DIRECT]
        largest = size[cells[aside.size]] if cells.size > aside.size else floor
        # A power of two, so that scaling back is exact.
        unit = self.units[gene] = np.ldexp(1.0, np.frexp(largest)[1])
        np.multiply(a, 1 / unit, out=self.scaled[gene])
        self._values[gene, : cells.size] = self.scaled[gene, cells]
        self._cells[gene, : cells.size] = cells
        self._floors[gene], self.scaled[gene, aside] = floor / unit, 0

    def residuals(self, gene: int) -> np.ndarray:
        a = self.scaled[gene] * self.units[gene]
        aside = slice(np.count_nonzero(self._values[gene, : kernels.ALWAYS_DIRECT]))
        a[self._cells[gene, aside]] = self._values[gene, aside] * self.units[gene]
        return a

    def outcomes(self, p: np.ndarray, rows: np.ndarray, treated_sums: np.ndarray, barndorff: bool) -> np.ndarray:
        """Targets x genes, as OUTCOME records, for the targets in `rows` of p."""
        out = np.zeros((rows.size, len(self.scaled)), OUTCOME)
        for k, products in enumerate(self.products(p, rows)):
            kernels.finish_pairs(products, p[rows[k]], self.large, treated_sums[k] / self.units, barndorff, out[k])
        return self.unscaled(out)

    def unscaled(self, outcomes: np.ndarray) -> np.ndarray:
        """Targets x genes, brought in place from each gene's own unit to counts."""
        outcomes["statistic"] *= self.units
        outcomes["variance"] *= self.units**2
        outcomes["third"] *= self.units**3
        return outcomes

    def products(self, p: np.ndarray, rows: np.ndarray, first_two: type = np.float64) -> list[kernels.Products]:
        """For each target in `rows` of p. The mean and the variance are in the precision `first_two`.

        Short single-precision products, added up in double, keep the higher cumulants to about 1e-7.
        """
        (genes, n), targets = self.scaled.shape, rows.size
        double = np.zeros((2, targets, genes))
        single = np.zeros((8, targets, genes))
        left: tuple[np.ndarray, np.ndarray]
        right: tuple[np.ndarray, np.ndarray]
        step = _CELLS_AT_ONCE * (1 if first_two is np.float64 else 3)
        for start in range(0, n, step):
            size = min(step, n - start)
            if start == 0 or size < step:
                left, right = (
                    (np.empty((2, m, size), first_two), np.empty((8, m, size), np.float32)) for m in (targets, genes)
                )
            kernels.target_cumulants(p, rows, start, *left)
            kernels.weight_powers(self.scaled, start, *right)
            double += left[0] @ right[0].transpose(0, 2, 1)
            single += left[1] @ right[1].transpose(0, 2, 1)
        means, variances = double
        third_absolute, remainder, *higher = single
        series = np.stack([third_absolute, remainder, variances, *higher], axis=-1)
        return list(map(kernels.Products, means, series))
