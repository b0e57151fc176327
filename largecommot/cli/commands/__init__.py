"""One file per command. Each function returns its exit status."""
