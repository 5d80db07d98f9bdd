"""Calibrated beside uncalibrated, on random networks whose meters have standing errors, under a daily load.

Usage: python benches/calibrated.py target/release/reconcild [FIRST_SEED [COUNT]]

Each plant file has the data sheet's percent sigmas, of which a third is noise and the rest a standing gain error.
Four healthy weeks are followed by two in which one meter drifts. The figures are for the last day.
"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mixed import OUTSIDE
from plants import Floats

DAY = 96
HEALTHY, LATER = 28 * DAY, 14 * DAY


@dataclass
class Outcome:
    is_listed: bool
    blames_the_sound: bool
    # The day's total that is furthest from the truth, in its sigmas.
    worst_total: float


def network(random: np.random.Generator) -> dict[tuple[int, int], Floats]:
    """The flow between each pair of nodes: a sum of paths, each with its own peak hour."""
    nodes, ticks = int(random.integers(3, 8)), np.arange(HEALTHY + LATER)
    flows: dict[tuple[int, int], Floats] = {}
    for number in range(random.integers(3, 7)):
        through = [node for node in range(nodes) if number == 0 or random.random() < 0.5] or [0]
        cycle = random.uniform(0.2, 0.5) * np.sin(2 * np.pi * ticks / DAY + random.uniform(0, 1.5))
        flow = random.uniform(15, 80) * (1 + cycle + 0.03 * random.standard_normal(len(ticks)))
        for pair in zip([OUTSIDE, *through], [*through, OUTSIDE], strict=True):
            flows[pair] = flows.get(pair, 0) + flow
    return flows


def write(path: Path, readings: Floats, first: int) -> None:
    times = 900 * (first + 1 + np.arange(readings.shape[1]))
    header = ",".join(["time", *(f"F{stream}" for stream in range(len(readings)))])
    np.savetxt(path, np.vstack([times, readings]).T, "%.9g", ",", header=header, comments="")


def judge(binary: str, plant: Path, data: Path, faulty: str, truth: Floats) -> Outcome:
    command = [binary, "replay", str(plant), str(data), "--format", "jsonl"]
    messages = [
        json.loads(line) for line in subprocess.run(command, check=True, capture_output=True).stdout.splitlines()
    ]
    latest = {message["id"]: message for message in messages if message["type"] == "alarm"}
    lists = [alarm["sensors"] for alarm in latest.values() if alarm["state"] != "cleared" and alarm["sensors"]]
    totals = [message for message in messages if message["type"] == "totals"][-1]["values"]
    true_totals = truth[:, -DAY:].sum(axis=1) / 4
    misses = [abs(totals[f"q{k}"]["value"] - true) / totals[f"q{k}"]["sigma"] for k, true in enumerate(true_totals)]
    return Outcome(any(faulty in tags for tags in lists), any(faulty not in tags for tags in lists), max(misses))


def trial(binary: str, seed: int) -> tuple[Outcome, Outcome]:
    random = np.random.default_rng(seed)
    flows = network(random)
    truth = np.array(list(flows.values()))
    shares = random.uniform(0.01, 0.025, (len(truth), 1))
    errors = 0.94 * random.standard_normal(shares.shape) + 0.33 * random.standard_normal(truth.shape)
    readings = truth * (1 + shares * errors)
    faulty = int(random.integers(len(truth)))
    drift = random.choice([-1, 1]) * random.uniform(0.08, 0.25) * np.linspace(0, 1, LATER)
    readings[faulty, HEALTHY:] += drift * truth[faulty, HEALTHY:]

    lines = ['name = "p"', 'period = "15min"', 'totals = { every = "1d" }']
    for stream, pair in enumerate(flows):
        ends = [f'{key} = "n{node}"' for key, node in zip(("from", "to"), pair, strict=True) if node != OUTSIDE]
        sigma = f"{{ percent = {100 * shares[stream, 0]:.3f}, floor = 0.01 }}"
        lines.append(f'streams.q{stream} = {{ {", ".join(ends)}, unit = "m3/h" }}')
        lines.append(f'sensors.F{stream} = {{ measures = "q{stream}", sigma = {sigma} }}')
    with tempfile.TemporaryDirectory() as name:
        plant, learnt, healthy, later = (Path(name) / file for file in ("a.toml", "b.toml", "a.csv", "b.csv"))
        plant.write_text("\n".join(lines))
        write(healthy, readings[:, :HEALTHY], 0)
        write(later, readings[:, HEALTHY:], HEALTHY)
        command = [binary, "calibrate", str(plant), str(healthy), "--write", str(learnt)]
        subprocess.run(command, check=True, capture_output=True)
        return judge(binary, plant, later, f"F{faulty}", truth), judge(binary, learnt, later, f"F{faulty}", truth)


def main() -> None:
    binary = sys.argv[1]
    first, count = int(sys.argv[2]) if sys.argv[2:] else 0, int(sys.argv[3]) if sys.argv[3:] else 200
    with ProcessPoolExecutor() as pool:
        pairs = list(pool.map(trial, [binary] * count, range(first, first + count)))
    for title, outcomes in zip(("uncalibrated", "calibrated"), zip(*pairs, strict=True), strict=True):
        missing = sum(not outcome.is_listed for outcome in outcomes)
        wrong = sum(outcome.blames_the_sound for outcome in outcomes)
        worst = [outcome.worst_total for outcome in outcomes]
        print(
            f"{title}: the faulty meter is missing in {missing} of {count}, and sound ones alone are listed in {wrong};"
            f" the worst total is {np.median(worst):.1f} sigmas out at the median, and {max(worst):.1f} at most"
        )
    spoilt = [first + k for k, (plain, learnt) in enumerate(pairs) if plain.is_listed and not learnt.is_listed]
    print(f"Seeds whose right list calibration lost: {spoilt or 'none'}")


if __name__ == "__main__":
    main()
