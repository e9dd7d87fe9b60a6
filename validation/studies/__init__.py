"""Our own studies of accuracy, Type-I error and power."""
