"""The run folder: events, trace, state and summary. Reading one needs no torch."""
