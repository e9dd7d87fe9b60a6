"""The random effects of a screen: the variance that guides, clones and samples add to what the cells explain.

For each gene, log mu = z . beta + x log f + a(guide) + b(guide, sample) + c(sample). The variances of a, b and c are
estimated once a run, and every test is widened for them. docs/screen_methods.md has the equations.

    measured                                      fits the two parts below, as far as the design allows
    guide_units, control_contrasts, guide_noise   a and b, from the control guides; `off_targets` adds a's long tail
    sample_units, sample_model, sample_noise      c, from replicate samples, by a linear mixed model
    shrinkage                                     empirical Bayes across genes, for both parts
    target_noise                                  the extra variance of each test's estimate
    moderation                                    the moderated t and F tests that allow for it

A *loading* is the coefficient of a variance component in the variance of an estimate. A *response* is whatever is
tested: a gene, a gene set or a principal component.
"""
