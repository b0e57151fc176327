"""Reading users' files, each format through its own library."""
