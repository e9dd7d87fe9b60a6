"""What is asked of a screen beyond its pairs: groups, targets as a whole, and interactions."""
