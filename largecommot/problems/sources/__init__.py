"""Sources as they are, before any grid: distributions and raw samples."""
