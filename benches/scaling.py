"""How totals, `calibrate` and composite samples grow with the plant, on one core.

Usage: python benches/scaling.py target/release/reconcild [totals] [calibrate] [composites]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from peers import Replay, use_one_core
from plants import Case, network, write_table


def totals(replay: Replay) -> None:
    for shape in ("line", "grid"):
        Case(network(4_000, shape)).write(replay.folder, 300)
        file, without = replay.folder / "plant.toml", replay.seconds()
        file.write_text(file.read_text() + '\n[totals]\nevery = "1min"\nper = "1s"\n')
        print(
            f"4,000 streams, {shape}, with totals: {replay.seconds() / without:.1f}× the {without:.2f} s without (target 2×)"
        )


def calibrate(replay: Replay) -> None:
    for shape in ("line", "grid"):
        times = []
        for sensors in (150, 600):
            Case(network(sensors, shape)).write(replay.folder, 2_000)
            command = [replay.binary, "calibrate", *(str(replay.folder / name) for name in ("plant.toml", "data.csv"))]
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
        print(f"calibrate, {shape}, 600 sensors: {times[1]:.1f} s, {times[1] / times[0]:.1f}× that of 150 (target 8×)")


def cells(replay: Replay, assays: int, ticks: int) -> None:
    """Flotation cells in a row. Each stream has a meter, and a composite assay every eight hours."""
    count, random = (assays - 1) // 2, np.random.default_rng(6)
    ends, flows, loads = ['to = "c0"'], [100.0 * (count + 1)], [200.0 * (count + 1)]
    for cell in range(count):
        ends += [f'from = "c{cell}"', f'from = "c{cell}"' + (f', to = "c{cell + 1}"' if cell + 1 < count else "")]
        flows, loads = [*flows, 100.0, flows[-1] - 100], [*loads, 0.6 * loads[-1] / (count - cell), 0.0]
        loads[-1] = loads[-3] - loads[-2]
    lines = ['name = "bench"', 'period = "10min"', 'components.Cu.unit = "%"', 'totals.every = "8h"']
    for k, end in enumerate(ends):
        sample = 'composite.over = "8h", arrives_within = "4h"'
        lines.append(f'streams.q{k} = {{ {end}, unit = "t/h", guess = {flows[k]} }}')
        lines.append(f'sensors.F{k} = {{ measures = "q{k}", sigma = {0.01 * flows[k]} }}')
        lines.append(f'sensors.A{k} = {{ measures = "q{k}_Cu", sigma = {0.02 * loads[k] / flows[k]}, {sample} }}')
    (replay.folder / "plant.toml").write_text("\n".join(lines))
    truth = np.concatenate([flows, np.divide(loads, flows)])
    readings = np.round(
        truth * (1 + np.repeat([0.01, 0.02], len(ends)) * random.standard_normal((ticks, len(truth)))), 4
    )
    readings[np.arange(ticks) % 48 != 0, len(ends) :] = np.nan
    write_table(replay.folder / "data.csv", [f"{kind}{k}" for kind in "FA" for k in range(len(ends))], readings, 600)


def composites(replay: Replay) -> None:
    times = []
    for assays in (21, 161):
        cells(replay, assays, 500)
        times.append(replay.seconds())
    print(f"161 composite samples: {times[1]:.2f} s, {times[1] / times[0]:.0f}× that of 21 (target 16×)")


def main() -> None:
    binary, *chosen = sys.argv[1:]
    use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        for benchmark in (totals, calibrate, composites):
            if not chosen or benchmark.__name__ in chosen:
                benchmark(Replay(binary, Path(folder)))


if __name__ == "__main__":
    main()
