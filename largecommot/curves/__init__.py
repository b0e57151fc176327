"""A curve, the bounds between its points, comparison with codecs, and plots."""
