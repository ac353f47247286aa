"""Scenario files: their schema, reading them, and turning them into the engine's arrays."""
