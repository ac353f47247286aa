"""Loads, meters, noise and events: the truth, and what the meters make of it."""
