"""`Problem`, and how samples and distributions become one."""
