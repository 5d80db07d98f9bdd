"""Random networks with tanks, gaps, spikes, trips, damping, a bad start and up to two faults, all mixed.

Usage: python benches/mixed.py target/release/reconcild [FIRST_SEED [COUNT [FOLDER_TO_KEEP]]]

A plant is wholly right if it raises no false or repeated alarm, lists each cause at the end, leaves no healthy
sensor out on more than 2% of the ticks, and has each variable within 2.5 sigma of the truth on 90% of them.
"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from plants import Floats, write_table

TICKS = 1500
OUTSIDE = -1


@dataclass
class Plant:
    text: str
    truth: dict[str, Floats]
    readings: dict[str, Floats]
    troubles: list[str]
    # Each fault's cause, and the tick of its repair if it has one.
    faults: dict[str, int | None] = field(default_factory=dict)


def pipes(random: np.random.Generator, nodes: int) -> tuple[list[tuple[int, int]], Floats]:
    """Each stream's ends, and its flow at each tick: a sum of paths through the plant, each with its own swing."""
    ends: list[tuple[int, int]] = []
    flows: list[Floats] = []
    for number in range(random.integers(3, 6)):
        through = [node for node in range(nodes) if number == 0 or random.random() < 0.5] or [0]
        swing = np.sin(np.arange(TICKS) / random.uniform(20, 150) + random.uniform(0, 6))
        flow = random.uniform(15, 80) * (1 + random.uniform(0.02, 0.25) * swing)
        for pair in zip([OUTSIDE, *through], [*through, OUTSIDE], strict=True):
            if pair not in ends:
                ends.append(pair)
                flows.append(np.zeros(TICKS))
            flows[ends.index(pair)] += flow
    return ends, np.array(flows)


def errors(random: np.random.Generator, correlation: float) -> Floats:
    series = random.standard_normal(TICKS)
    for tick in range(1, TICKS if correlation else 0):
        series[tick] = correlation * series[tick - 1] + np.sqrt(1 - correlation**2) * series[tick]
    return series


def make(seed: int) -> Plant:
    random, ticks = np.random.default_rng(seed), np.arange(TICKS)
    kinds = ("tanks", "gaps", "spikes", "trip", "damping", "bad start", "drift", "percent")
    troubles = [kind for kind in kinds if random.random() < 0.45]
    # Tanks, gaps and spikes together are the hardest mix, so every other plant has all three.
    troubles += [kind for kind in kinds[:3] if seed % 2 and kind not in troubles]
    nodes = int(random.integers(3, 8))
    ends, flows = pipes(random, nodes)
    drifts = 1.5 * np.abs(np.diff(flows)).max(axis=1) * ("drift" in troubles)
    if "trip" in troubles:
        start = random.integers(100, TICKS - 300)
        flows[:, start : start + random.integers(20, 150)] *= random.choice([0, 0.4])

    # A tank fills from a feed of its own, and a leak is fed likewise.
    tanks = [int(node) for node in random.choice(nodes, random.integers(1, 3), replace=False) if "tanks" in troubles]
    truth, lines = dict[str, Floats](), ['name = "mixed"', 'period = "1s"', "[variables]"]
    for tank in tanks:
        filling = 5 * np.sin(ticks / random.uniform(10, 40))
        ends += [(OUTSIDE, tank), (tank, OUTSIDE)]
        flows = np.vstack([flows, 20 + filling, np.full(TICKS, 20.0)])
        truth[f"h{tank}"] = 4 + np.cumsum(filling) / 60 / 10
        lines.append(f"h{tank} = {{}}")
    lines += ["[nodes]", *(f'n{tank} = {{ holds = "10 * h{tank}", per = "1min" }}' for tank in tanks), "[streams]"]
    floors = np.maximum(0.3, flows.max(axis=1) * random.uniform(0.005, 0.02, len(ends)))
    plant = Plant("", truth, {}, troubles)
    shapes = random.choice(["step", "step", "ramp", "gain", "noise", "leak"], random.integers(0, 3), replace=False)
    troubles += map(str, shapes)
    onsets = {place: int(random.integers(150, TICKS - 600)) for place in range(len(shapes))}
    feeds = [stream for stream, pair in enumerate(ends) if pair[0] == OUTSIDE]
    for place in map(int, np.flatnonzero(shapes == "leak")):
        stream = random.choice(feeds)
        flows[stream] += (ticks >= onsets[place]) * 8 * floors[[ends[stream][1] in pair for pair in ends]].max()
        plant.faults[f"n{ends[stream][1]}"] = None
    for stream, pair in enumerate(ends):
        keys = [f'{key} = "n{node}"' for key, node in zip(("from", "to"), pair, strict=True) if node != OUTSIDE]
        keys += [f"drift = {drifts[stream]:.4g}"] if stream < len(drifts) and drifts[stream] else []
        lines.append(f"q{stream} = {{ {', '.join(keys)} }}")
        truth[f"q{stream}"] = flows[stream]

    lines.append("[sensors]")
    damping = random.choice([0.5, 0.7, 0.8, 0.9]) * ("damping" in troubles)
    damped = random.choice([1, 1, 0.5])
    unmetered = int(random.choice([-1, int(random.integers(len(ends)))]))
    sigmas: dict[str, float] = {}
    for name, values in truth.items():
        if name == f"q{unmetered}":
            continue
        floor = 0.005 if name[0] == "h" else floors[int(name[1:])]
        percent = 100 * floor / values.mean() * ("percent" in troubles and name[0] == "q")
        sigma = f"{{ percent = {percent:.4g}, floor = {floor / 2:.4g} }}" if percent else f"{floor:.4g}"
        lines.append(f'{name.upper()} = {{ measures = "{name}", sigma = {sigma} }}')
        spread = np.maximum(floor / 2, percent / 100 * values) if percent else floor
        plant.readings[name.upper()] = values + spread * errors(random, damping * (random.random() < damped))
        sigmas[name.upper()] = floor
    plant.text = "\n".join(lines)

    # A fault is sized by the noise of the meters beside it, so that it can be seen at all.
    meters = [tag for tag in sigmas if tag[0] == "Q"]
    opened = set(ends[unmetered]) if unmetered >= 0 else set()
    checked = [tag for tag in meters if not set(ends[int(tag[1:])]) <= opened | {OUTSIDE}]
    if opened & {int(node[1:]) for node in plant.faults} and OUTSIDE in opened:
        plant.faults.clear()
    for place, tag in enumerate(map(str, random.choice(checked, len(shapes), replace=False))):
        near = set(ends[int(tag[1:])]) - {OUTSIDE}
        beside = max(sigmas[other] for other in meters if near & set(ends[int(other[1:])]))
        size, series = random.choice([-1, 1]) * random.uniform(4, 10) * beside, plant.readings[tag]
        repair = onsets[place] + 350 if random.random() < 0.25 else None
        share = np.clip(size / series.mean(), -0.4, 0.4)
        error = {
            "step": size,
            "ramp": size * (ticks - onsets[place]) / 250,
            "gain": share * truth[tag.lower()],
            "noise": size * random.standard_normal(TICKS),
        }.get(shapes[place])
        if error is not None:
            series += ((ticks >= onsets[place]) & (ticks < (repair or TICKS))) * error
            plant.faults[tag] = repair
    for tag, series in plant.readings.items():
        spikes = (random.random(TICKS) < 0.001) * ("spikes" in troubles)
        series += spikes * random.choice([-1, 1], TICKS) * sigmas[tag] * 10 ** random.uniform(1, 3, TICKS)
        if "gaps" in troubles:
            series[random.random(TICKS) < 0.02] = np.nan
            series[(start := random.integers(TICKS)) : start + 10] = np.nan
    if "bad start" in troubles:
        plant.readings[str(random.choice(list(sigmas)))][0] = random.choice([0, 9999])
    return plant


def complaints(plant: Plant, messages: list[Any]) -> list[str]:
    results, found = [message for message in messages if message["type"] == "result"], []
    alarms: dict[str, list[Any]] = {}
    for message in messages:
        if message["type"] == "alarm":
            alarms.setdefault(message["id"], []).append(message)
    ever = [
        {cause for change in changes for cause in change["sensors"] + change["nodes"]} for changes in alarms.values()
    ]
    if len(alarms) > len(plant.faults) or any(not causes & set(plant.faults) for causes in ever):
        found.append(f"alarms {list(alarms)}")
    standing = [
        changes[-1]["sensors"] + changes[-1]["nodes"]
        for changes in alarms.values()
        if changes[-1]["state"] != "cleared"
    ]
    for cause, repair in plant.faults.items():
        if not any(cause in causes for causes in (ever if repair else standing)):
            found.append(f"{cause} is not in {standing}")
    if len(standing) > sum(repair is None for repair in plant.faults.values()):
        found.append(f"{standing} still stand")
    for tag in set(plant.readings) - set(plant.faults):
        if (share := np.mean([result["sensors"][tag]["state"] == "excluded" for result in results])) > 0.02:
            found.append(f"{tag} is left out on {share:.0%}")
    for name, truth in plant.truth.items():
        pairs = zip((result["values"][name] for result in results), truth, strict=True)
        within = [
            abs(found["value"] - true) <= 2.5 * found["sigma"] for found, true in pairs if found["value"] is not None
        ]
        if np.mean(within) < 0.9:
            found.append(f"{name} is within 2.5 sigma on {np.mean(within):.0%}")
    return found


def trial(binary: str, folder: Path, seed: int) -> bool:
    plant, model, table = make(seed), folder / f"{seed}.toml", folder / f"{seed}.csv"
    model.write_text(plant.text)
    write_table(table, list(plant.readings), np.array(list(plant.readings.values())).T)
    done = subprocess.run([binary, "replay", model, table, "--format", "jsonl"], check=True, capture_output=True)
    if found := complaints(plant, [json.loads(line) for line in done.stdout.splitlines()]):
        print(f"Seed {seed} ({', '.join(plant.troubles)}; {plant.faults}): {'; '.join(found)}", flush=True)
    return not found


def main() -> None:
    binary, *rest = sys.argv[1:]
    first, count = (int(word) for word in [*rest, *("0", "200")[len(rest) :]][:2])
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        folder = Path(rest[2] if len(rest) > 2 else scratch)
        right = sum(pool.map(trial, [binary] * count, [folder] * count, range(first, first + count)))
    print(f"{right} of {count} plants are wholly right (target 95%)")


if __name__ == "__main__":
    main()
