"""Meta-analysis of GWAS, and of replicate screens. docs/meta_methods.md defines what is computed.

`job` runs these steps in order:

    inputs, layouts, tools, rows    open each study, and find out what its columns and rows mean
    summary, agreement              bring its numbers to one scale, and check them against each other
    spool                           keep all the studies' rows on disk, in blocks that hold whole variants or pairs
    survey                          check each GWAS as a whole, beside the others
    alleles, laws, variants         for a GWAS: match the alleles, recover the studies' scores, and test their sum
    pairs                           for screens: Stouffer's method
    heterogeneity                   for both: Cochran's Q
"""
