"""The same as `scusum detect`."""

from scusum.cli.app import main

if __name__ == "__main__":
    main("detect")
