"""Arrays, pictures and sound in binary files, each through its format's own library."""
