"""How far codecs are from a curve."""
