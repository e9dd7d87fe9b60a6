"""Each method's null model: the fit of a trait on its covariates, without the variant. It is made once for a scan.

`all_traits` checks the options and calls a function of `methods` (or of `mixed`, for relatives) for each trait. That
function builds the score's null distribution (`fixed_law.Null`) and the likelihood for effect sizes
(`effect_model.EffectModel`), and returns them in a scorer of `gwas.scoring`. docs/methods.md defines the methods.
"""
