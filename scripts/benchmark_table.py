"""How long a large CSV file takes to check and to decode for training: python scripts/benchmark_table.py [ROWS]

Each is run in a process of its own, on a temporary file with a date and three sensors in each row.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SITE = "false_alarm_every: 1d\nregimes: {calm: [log.csv]}\nstreams: {pump: {source: short.csv, normal: calm}}\n"
DECODE = """
from pathlib import Path
from scusum.site.schema import load_site
from scusum.training.footage import RegimeFootage
print(RegimeFootage.find(load_site(Path("site.yaml")), "calm").decode()[1] or "Decoded without problems.")
"""
CHUNK = 20_000


def write_log(path: Path, rows: int) -> None:
    import numpy as np

    generator = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,temperature,flow,pressure\n")
        for start in range(0, rows, CHUNK):
            times = (np.datetime64("2026-01-01T00:00:00") + np.arange(start, min(start + CHUNK, rows))).astype(str)
            values = generator.normal((20, 5, 1000), 1, (len(times), 3)).tolist()
            file.writelines(f"{t},{a:.3f},{b:.3f},{c:.2f}\n" for t, (a, b, c) in zip(times, values, strict=True))


def measure(title: str, arguments: list[str], folder: Path) -> None:
    began = time.perf_counter()
    _, status, used = os.wait4(subprocess.Popen([sys.executable, *arguments], cwd=folder).pid, 0)
    if status:
        sys.exit(f"{title} failed.")
    megabytes = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    cpu = used.ru_utime + used.ru_stime
    print(f"{title}: {time.perf_counter() - began:.1f} s, {cpu:.1f} s of CPU, {megabytes:.0f} MB at the peak")


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_log(folder / "log.csv", rows)
        write_log(folder / "short.csv", 100)
        (folder / "site.yaml").write_text(SITE)
        measure("scusum check", ["-m", "scusum", "check", "site.yaml"], folder)
        measure("decoding for training", ["-c", DECODE], folder)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000_000)
