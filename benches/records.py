"""The alarms on real records from the reference data, with default settings.

Usage: python benches/records.py target/release/reconcild
"""

import csv
import json
import random
import subprocess
import sys
import tempfile
from datetime import date
from pathlib import Path
from typing import Any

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
    print(f"Danube, a gauge off by 25%: listed within 30 days in {sum(caught) / len(caught):.0%} (target 65%)")


def main() -> None:
    tennessee_eastman(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        danube(sys.argv[1], Path(folder))


if __name__ == "__main__":
    main()
