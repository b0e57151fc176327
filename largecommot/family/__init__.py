"""The relatives of R(D): perception limits, the information bottleneck and capacity."""
