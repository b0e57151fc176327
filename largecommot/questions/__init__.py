"""`solve` for every kind of problem: a source itself, further limits and side information, from plain solves."""
