"""Products with K, each with its declared error."""
