"""Transform codes for a signal, picture or volume: its histograms, and the rates that they achieve."""
