"""Products with K = exp(-slope * distortion), one module per structure."""
