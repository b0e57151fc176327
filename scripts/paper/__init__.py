"""Reproduce Wu, Ye, Wu, Wu, Zhang and Bai's results from real solves."""
