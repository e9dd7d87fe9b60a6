"""Many perturbation-gene pairs."""
