"""What each geometry offers a solver: kernels, coarse problems and the search for atoms."""
