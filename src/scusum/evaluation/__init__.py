"""Judging a run against known changes."""
