"""A month of a plant's hourly log, in which one real fault comes three times and ends by itself each time."""

import json
from datetime import datetime, timedelta

from scenes import sensor_rows
from sessions import scusum

HOURS, FAULT, FAULT_HOURS, TEMPERATURE = 240, 100, 12, 2
START = datetime(2026, 3, 1)


def write_log(path, rows, start):
    lines = (f"{start + timedelta(hours=hour)},{','.join(map(str, row))}" for hour, row in enumerate(rows))
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(["time,flow,pressure,temperature,valve", *lines]) + "\n")


def overheat(rows):
    rows[:, TEMPERATURE] += 12


def write_third(folder, third, hours=FAULT_HOURS):
    """Ten days of the month, from 0. The pump overheats on the fifth of them."""
    rows = sensor_rows(("calm", HOURS), seed=10 + third)
    overheat(rows[FAULT : FAULT + hours])
    write_log(folder / f"log/{third}.csv", rows, START + timedelta(hours=third * HOURS))


def write_month_site(folder, **settings):
    pump = {"source": "log", "normal": "calm"}
    site = {"false_alarm_every": "365 days", "regimes": {"calm": "calm.csv"}, "streams": {"pump": pump}}
    site |= {"training": {"steps": 60, "accelerator": "cpu"}} | settings
    (folder / "site.yaml").write_text(json.dumps(site))
    return folder / "site.yaml"


def train_month(folder):
    write_log(folder / "calm.csv", sensor_rows(("calm", 1500), seed=1), START - timedelta(hours=1500))
    write_third(folder, 0)
    for command in ("train", "calibrate"):
        assert scusum(command, write_month_site(folder)).exit_code == 0
