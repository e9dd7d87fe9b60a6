"""Each method's model of a trait without the variant, fitted once."""
