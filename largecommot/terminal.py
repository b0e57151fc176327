"""For programs that wrap the package as its own command does: safe writing, and a hook into long work."""

from largecommot.base.display import heartbeat, note, write
from largecommot.base.progress import listening

__all__ = ["heartbeat", "listening", "note", "write"]
