"""Fitting a filter's parameters: by search, by gradient, or both."""
