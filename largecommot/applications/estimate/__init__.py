"""An achievable rate from samples of many dimensions."""
