"""Independent parts that share one budget."""
