"""Speed and memory, measured side by side with other solvers in one run."""
