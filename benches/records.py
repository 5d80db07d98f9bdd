"""The alarms on real records from the reference data, with default settings.

Usage: python benches/records.py target/release/reconcild [folsom] [logan] [danube]
"""

import csv
import json
import random
import subprocess
import sys
import tempfile
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np

DATA = Path(__file__).parent / "../../shared/data"
TRIALS_A_GAUGE = 16


def alarms(binary: str, plant: Path, data: Path) -> list[Any]:
    command = [binary, "replay", str(plant), str(data), "--format", "jsonl", "--only", "alarms"]
    return [json.loads(line) for line in subprocess.run(command, check=True, capture_output=True).stdout.splitlines()]


def day(text: str) -> int:
    return date.fromisoformat(text[:10]).toordinal()


def standing(changes: list[Any], when: int) -> list[Any]:
    latest = {change["id"]: change for change in changes if day(change["time"]) <= when}
    return [alarm for alarm in latest.values() if alarm["state"] != "cleared"]


def tennessee_eastman(binary: str) -> None:
    folder = DATA / "tennessee-eastman"
    changes = [
        change for data in sorted(folder.glob("*.csv")) for change in alarms(binary, folder / "plant.toml", data)
    ]
    raised = [change["kind"] for change in changes if change["state"] == "raised"]
    print(f"Tennessee Eastman: {raised or 'no alarms'} (target: at most two of bias or imbalance)")


def danube(binary: str, folder: Path) -> None:
    plant, later = folder / "plant.toml", DATA / "danube/2001-2010.csv"
    learn = [binary, "calibrate", str(DATA / "danube/plant.toml"), str(DATA / "danube/1991-2000.csv")]
    subprocess.run([*learn, "--write", str(plant)], check=True, capture_output=True)
    header, *rows = csv.reader(later.read_text().splitlines())
    changes = alarms(binary, plant, later)
    raised = sum(change["state"] == "raised" for change in changes)
    share = sum(bool(standing(changes, day(row[0]))) for row in rows) / len(rows)
    print(f"Danube: {raised} alarms (target 15), standing on {share:.1%} of days (target 15%)")

    dice, caught = random.Random(1), []
    for gauge in ["q1", "q2", "q3", "q4", "q5", "q7", "q8", "q13"] * TRIALS_A_GAUGE:
        first, factor, column = dice.randrange(len(rows) - 31), dice.choice([0.75, 1.25]), header.index(gauge)
        spoilt = [
            [*row[:column], str(float(row[column]) * factor), *row[column + 1 :]] for row in rows[first : first + 31]
        ]
        (folder / "data.csv").write_text("\n".join(map(",".join, [header, *rows[:first], *spoilt])))
        onset, changes = day(rows[first][0]), alarms(binary, plant, folder / "data.csv")
        caught.append(
            any(gauge in c["sensors"] and c["state"] != "cleared" and day(c["time"]) >= onset for c in changes)
        )
    print(f"Danube, a gauge off by 25%: listed within 30 days in {sum(caught) / len(caught):.0%} (target 75%)")


def folsom(binary: str, folder: Path) -> None:
    plant, data = DATA / "folsom/plant.toml", DATA / "folsom/folsom_daily_1995_2016.csv"
    alone = alarms(binary, plant, data)
    pipe = "".join(f'P{k} = {{ measures = "pipe", sigma = 1 }}\n' for k in (1, 2))
    (folder / "joined.toml").write_text(plant.read_text().replace("[variables]", "[variables]\npipe = {}") + pipe)
    (header, *rows), dice = data.read_text().splitlines(), random.Random(1)
    rows = [f"{row},{dice.gauss(10, 1)},{dice.gauss(10, 1)}" for row in rows]
    (folder / "joined.csv").write_text("\n".join([f"{header},P1,P2", *rows]))
    joined = [
        change
        for change in alarms(binary, folder / "joined.toml", folder / "joined.csv")
        if "P1" not in change["sensors"]
    ]
    raised = [change["kind"] for change in alone if change["state"] == "raised"]
    print(f"Folsom: {raised} (target 5); beside unrelated meters, the same: {joined == alone}")


def seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def logan(binary: str, folder: Path) -> None:
    """Events and false alarms are as the data's README defines them."""
    data, plant = DATA / "logan", folder / "logan.toml"
    learn = [binary, "calibrate", str(data / "plant.toml"), str(data / "healthy.csv"), "--write", str(plant)]
    subprocess.run(learn, check=True, capture_output=True)
    changes = [change for change in alarms(binary, plant, data / "raw.csv") if change["kind"] != "silent"]
    spans = []
    for place, change in enumerate(changes):
        later = (seconds(other["time"]) for other in changes[place + 1 :] if other["id"] == change["id"])
        if change["state"] != "cleared":
            spans.append((seconds(change["time"]), next(later, np.inf), change["sensors"]))
    delays = []
    for event in csv.DictReader((data / "events.csv").read_text().splitlines()):
        start, end = seconds(event["start"]), seconds(event["end"]) + 7200
        caught = [a for a, b, listed in spans if event["sensor"] in listed and a <= end and b > start]
        delays += [max(0, min(caught) - start) / 3600] if caught else []
    bad = [(seconds(row["time"]), row["sensor"]) for row in csv.DictReader((data / "bad.csv").read_text().splitlines())]
    false = sum(
        not any(tag in change["sensors"] and -86400 <= at - seconds(change["time"]) <= 7200 for at, tag in bad)
        for change in changes
        if change["state"] == "raised" and int(change["time"][8:10]) > 7
    )
    print(f"Logan: {len(delays)} of 23 events (target 16), {false} false alarms (4), {np.median(delays):.1f} h (2)")


def main() -> None:
    binary, *chosen = sys.argv[1:]
    tennessee_eastman(binary)
    with tempfile.TemporaryDirectory() as folder:
        for record in (folsom, logan, danube):
            if not chosen or record.__name__ in chosen:
                record(binary, Path(folder))


if __name__ == "__main__":
    main()
