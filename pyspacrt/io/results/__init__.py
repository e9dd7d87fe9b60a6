"""Tables of results, in our own formats and the GWAS Catalog's."""
