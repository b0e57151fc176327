"""The bounds that a marginal proves, and their audit."""
