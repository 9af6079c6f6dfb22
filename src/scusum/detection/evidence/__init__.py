"""The kinds of evidence for a change, one a file."""
