"""The signs that `unknown` watches for, one source of them a file. `unknown.py` lists them."""
