"""Starts bizurfs and its peers, loads them in turn, and reports medians and ratios."""
