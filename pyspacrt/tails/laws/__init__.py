"""The laws: the null distributions from which the W_i of a sum are resampled.

`base` has the interface that the tails use, `standard` the named distributions, and `stratified` and
`dependent_blocks` two that are built from tables. `quadrature` and `heavy_tables` prepare long tables for the kernels.
"""
