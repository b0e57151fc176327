"""The capacity of a channel, with or without a budget for the cost of its inputs."""
