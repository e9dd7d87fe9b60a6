"""Score tests of genetic variants under a fitted null model: each variant's score, p-value and effect size.

Start at `projected_scorer`, which serves most methods; `admixture`, `interaction` and `spagrm` serve the others.
docs/methods.md defines the tests, and "The path of a variant" in docs/architecture.md gives the order of the steps.

A variant is stored as its *base*, the commonest call, and its *carriers*, the samples that differ from the base. So a
genotype g here usually means that difference, which an intercept makes equivalent to the dosage. A missing call is
imputed by the variant's mean, its *fill*. A trait has *rows*: one for each of its samples, or several where a sample
is measured repeatedly. `n_file` counts all the genotyped samples, whether the trait uses them or not.
"""
