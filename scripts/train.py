"""The same as `scusum train`."""

from scusum.cli.app import main

if __name__ == "__main__":
    main("train")
