"""Errors, array modules, devices, memory, checks, units, tables and atomic writes."""
