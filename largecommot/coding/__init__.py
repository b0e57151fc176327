"""From a bound to a design: codebooks, bit budgets and whole models."""
