"""What is known of genes and variants: their positions, and the sets that they belong to."""
