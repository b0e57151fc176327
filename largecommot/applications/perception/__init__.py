"""Rate, distortion and perception."""
