"""The atoms of the best reproduction, found exactly enough to be counted. Nothing here enters a bound."""
