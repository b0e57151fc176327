"""The methods, `solve` and `Solution`."""
