"""Compiled sums over a screen's cells, mostly for the tests of `screen.pair_tests`.

A *pair* is a gene and a target. Its statistic is S = sum_i a_i (X_i - p_i), where a_i is the gene's residual in cell i,
X_i says whether that cell has the target, and p_i is the fitted probability that it does. Throughout, v = p (1 - p),
and t is the argument of the cumulant generating function K(t). `screen.pair_tests.shared_rows` defines shared, added
and replaced cells.

An index is cast to `np.uint64` in hot loops so that numba leaves out its check for a negative one.
"""
