"""Where streams are decoded and scored: in this process, or on Ray."""
