"""Reading what W&B records offline."""

from wandb.proto.wandb_internal_pb2 import Record


def records(path):
    """A .wandb file is a LevelDB log: 32 KB blocks of checksummed fragments, after a 7-byte header."""
    content, place, pending = path.read_bytes(), 7, b""
    while place + 7 <= len(content):
        if (left := -place % 32768) and left < 7:
            place += left
            continue
        length, kind = int.from_bytes(content[place + 4 : place + 6], "little"), content[place + 6]
        pending, place = pending + content[place + 7 : place + 7 + length], place + 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""
