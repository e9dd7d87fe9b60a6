"""Every gene of a batch against many targets: cumulants are inner products, so a tile is a matrix product."""

import numpy as np

from pyspacrt.kernels import pairs as kernels

_CELLS_AT_ONCE = 512


class GeneBatch:
    """Genes' residuals, scaled to at most 1 once each gene's largest few are set aside."""

    def __init__(self, genes: int, n: int) -> None:
        listed = min(n, n // 16 + kernels.ALWAYS_DIRECT)
        self._a = np.zeros((genes, n))
        self._values = np.zeros((genes, listed))
        self._cells = np.zeros((genes, listed), dtype=np.int32)
        self._floors, self._units = np.zeros(genes), np.ones(genes)

    def put(self, gene: int, a: np.ndarray) -> None:
        size, listed = np.abs(a), self._cells.shape[1]
        sample = np.sort(size[:: max(1, a.size // 4096)])
        floor = sample[-sample.size // 20]
        cells = np.flatnonzero(size > floor)
        cells = cells[np.argsort(-size[cells])]
        if cells.size > listed:
            floor, cells = size[cells[listed]], cells[:listed]
        aside = cells[: kernels.ALWAYS_DIRECT]
        largest = size[cells[aside.size]] if cells.size > aside.size else floor
        # A power of two, so that scaling back is exact.
        unit = self._units[gene] = np.ldexp(1.0, np.frexp(largest)[1])
        np.multiply(a, 1 / unit, out=self._a[gene])
        self._values[gene, : cells.size] = self._a[gene, cells]
        self._cells[gene, : cells.size] = cells
        self._floors[gene], self._a[gene, aside] = floor / unit, 0

    def residuals(self, gene: int) -> np.ndarray:
        a = self._a[gene].copy()
        aside = np.flatnonzero(self._values[gene, : kernels.ALWAYS_DIRECT])
        a[self._cells[gene, aside]] = self._values[gene, aside]
        return a * self._units[gene]

    def outcomes(self, p: np.ndarray, rows: np.ndarray, treated_sums: np.ndarray, barndorff: bool) -> np.ndarray:
        """Targets x genes x the kernels' four outcomes, for the targets in `rows` of p."""
        double, single = (np.ascontiguousarray(x.transpose(1, 2, 0)) for x in self._products(p, rows))
        out = np.empty((rows.size, len(self._a), 4))
        large = (self._values, self._cells, self._floors)
        for k, row in enumerate(rows):
            kernels.finish_pairs(double[k], single[k], p[row], large, treated_sums[k] / self._units, barndorff, out[k])
        return out * self._units[:, None] ** [1, 2, 3, 0]

    def _products(self, p: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Short single-precision products, added up in double, keep the higher cumulants to about 1e-7."""
        (genes, n), targets = self._a.shape, rows.size
        double, single = np.zeros((2, targets, genes)), np.zeros((8, targets, genes))
        for start in range(0, n, _CELLS_AT_ONCE):
            size = min(_CELLS_AT_ONCE, n - start)
            if start == 0 or size < _CELLS_AT_ONCE:
                left, right = ((np.empty((2, m, size)), np.empty((8, m, size), np.float32)) for m in (targets, genes))
            kernels.target_cumulants(p, rows, start, *left)
            kernels.weight_powers(self._a, start, *right)
            double += left[0] @ right[0].transpose(0, 2, 1)
            single += left[1] @ right[1].transpose(0, 2, 1)
        return double, single
