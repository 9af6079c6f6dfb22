"""Parts of the reproduction of the paper."""
