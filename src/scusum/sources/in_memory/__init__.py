"""Observations that a Python program hands over: arrays, tensors, data frames and rows."""
