"""What is built on the solver, with one folder for each application."""
