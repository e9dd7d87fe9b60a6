"""What is known of a cohort's people: their IDs, their relatedness, and other tools' fits to them."""
