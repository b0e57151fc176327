"""One module per method; `solve` chooses among them."""
