"""Meta-analysis of sets of variants. See "Sets of variants" in docs/meta_methods.md.

From runs that saved their scores, `cohorts` opens the files and `job` cuts the sets into blocks. For one set, `stacked`
lays the cohorts' records side by side, `combined_set` matches their variants and tests them, and `tails` has the null
distributions. `p_values` is the lesser method, for studies that give only each gene's p-value.
"""
