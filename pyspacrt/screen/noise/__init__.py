"""The one model of noise: random effects of guides, clones and samples. docs/screen_methods.md has the equations."""
