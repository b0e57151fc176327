"""R(D, P): the least rate when the outputs must also be distributed nearly as the source is."""
