"""An achievable rate for the source behind samples of many dimensions, judged on samples set aside."""
