"""The test of each gene against each target: spaCRT (Niu et al.), as in "The test of a pair" in docs/screen_methods.md.

Cell i has the gene's count y_i, and x_i = 1 if it has the target. A logistic regression on the covariates gives its
probability of treatment p_i, which the code calls its *chance*. A negative-binomial regression gives its mean mu_i,
with Var y = mu (1 + eta mu) for the dispersion eta. The statistic is

    S = sum_i a_i (x_i - p_i),    a_i = y_i - mu_i,

and its null distribution redraws each x_i as Bernoulli(p_i).

`plan` cuts the pairs into blocks, and `job` chooses one of two testers for them:

- `fit_per_pair` fits the gene anew for each pair, and `separate_sums` finds the tails.
- `shared_tester` fits each gene and each target once (`shared_fits`). `routes` finds the tails, from the forms of a sum
  in `term_sums` and `decisive_terms`. A large run first summarises the cells (`low_rank`).

Both fill a `table`, with `fold_change`. The table corrects for `leverage` and for random effects, and adds `power`.
"""
