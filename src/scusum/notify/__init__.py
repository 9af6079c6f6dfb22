"""Telling other systems of a run's events."""
