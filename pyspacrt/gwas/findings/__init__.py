"""What is read from a finished table."""
