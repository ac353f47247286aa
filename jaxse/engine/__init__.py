"""Filters run over time, trials and devices, with metrics reduced on the way."""
