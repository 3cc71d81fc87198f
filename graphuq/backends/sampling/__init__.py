"""Reduces a sample's values, in NumPy and as native routines.

`sums` serves its moments and indices, and `ordering` its tails.
"""
