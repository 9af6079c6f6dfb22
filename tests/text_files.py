"""A site file, and the ways in which people, Windows and spreadsheets save text."""

SITE = """\
false_alarm_every: 8h
input: {fps: 5, crop: [0, 0.14, 1, 1]}
regimes:
  day: [footage/day]
  café:
    footage: [b.avi, {path: a.avi, start: 0.7, end: 1m30s}]
    input: {view: motion}
streams:
  01: {source: door, normal: day, changes: [café, unknown]}
  no: {source: [a.mp4, b.mp4], normal: day}
"""
SAVED = {
    "plain": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
}
TABULATED = SAVED | {
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title": lambda text: f"Export of 3 May,,\n,,\n{text},,\n".encode(),
    "declared": lambda text: f"sep=;\n{text.replace(',', ';')}".encode(),
    "reordered": lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()).encode(),
    "quoted": lambda text: "\n".join('"' + line.replace(",", '", "') + '"' for line in text.splitlines()).encode(),
}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
