"""What is settled before any test: the guide calls, the cells, the depth, the covariates and the noise.

`prepared_screen` runs the steps in order, and is the place to start reading. docs/screen_methods.md defines them.

Two terms recur. *Stored cells* are all the cells that were read, and the *cells in use* are those that pass QC.
A cell's *depth* is its library size, or size factor.
"""
