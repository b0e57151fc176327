"""The `largecommot` command."""
