"""R(D) of a source itself, with no grid."""
