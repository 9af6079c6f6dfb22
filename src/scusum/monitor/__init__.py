"""The loop from sources to events, and what it stores."""
