"""The information bottleneck, as R(D) over a continuum of decoders."""
