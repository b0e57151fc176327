"""R(D) while further mean distortions are kept."""
