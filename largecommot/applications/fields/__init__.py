"""Signals, pictures and volumes under transform coding."""
