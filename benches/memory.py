"""Plants with much memory, on one core: drifting flows beside NumPy, a nonlinear window, delays, and `check`.

Usage: python benches/memory.py target/release/reconcild [drifts] [exchanger] [delays] [epanet]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.linalg import null_space
from threadpoolctl import threadpool_limits

from peers import Replay, assert_same, use_one_core
from plants import Case, Floats, network, write_table

DRIFT = 0.2
EXCHANGER = (Path(__file__).parent.parent / "config/exchanger.toml").read_text()


def dense_kalman(case: Case, readings: Floats) -> tuple[Floats, float]:
    """The textbook step on the free flows alone, with no sigmas or tests. Its last values, and its best time."""
    basis = null_space(case.network.balances().toarray())
    process_noise = DRIFT**2 * np.eye(basis.shape[1])
    weights = case.sigmas(readings[0]) ** -2
    covariance = np.linalg.inv(basis.T * weights @ basis)
    state, times = covariance @ (basis.T @ (weights * readings[0])), []
    for row in readings[1:]:
        start = time.perf_counter()
        covariance = covariance + process_noise
        seen = basis @ covariance
        gain = np.linalg.solve(seen @ basis.T + np.diag(case.sigmas(row) ** 2), seen).T
        state = state + gain @ (row - basis @ state)
        covariance = covariance - gain @ seen
        times.append(time.perf_counter() - start)
    return basis @ state, min(times)


def drifts(replay: Replay) -> None:
    for streams, ticks in ((500, 100), (1950, 12)):
        for shape in ("line", "grid"):
            case = Case(network(streams, shape), drift=DRIFT)
            readings, file = case.write(replay.folder, ticks), replay.folder / "plant.toml"
            ours = replay.tick_seconds(ticks, 2)
            values, theirs = dense_kalman(case, readings[:8])
            file.write_text(file.read_text() + "\n[diagnosis]\neliminate = false\n")
            assert_same(replay.last_result(8)["values"], values, 1e-7)
            print(
                f"{streams} drifting flows, {shape}: {ours * 1e3:.1f} ms, "
                f"NumPy {theirs * 1e3:.1f} ms: {theirs / ours:.1f}× (target 1×)"
            )


def simulate(replay: Replay, plant: str, ticks: int) -> None:
    file = replay.folder / "plant.toml"
    file.write_text(plant)
    command = [replay.binary, "simulate", str(file), "--ticks", str(ticks)]
    (replay.folder / "data.csv").write_bytes(subprocess.run(command, check=True, capture_output=True).stdout)


def exchanger(replay: Replay) -> None:
    """Two months of five-minute ticks."""
    plant = EXCHANGER.replace('"1min"', '"5min"') + 'JT-1 = { measures = "duty", sigma = { percent = 2, floor = 1 } }\n'
    simulate(replay, plant, 17_280)
    windowed = replay.seconds()
    (replay.folder / "plant.toml").write_text(plant + "[window]\nlength = 0\n")
    alone = replay.seconds()
    print(f"Exchanger: {windowed:.1f} s, {windowed / alone:.1f}× the {alone:.1f} s with no window (target 5×)")


def seconds_to_check(replay: Replay) -> float:
    start = time.perf_counter()
    subprocess.run([replay.binary, "check", str(replay.folder / "plant.toml")], check=True, capture_output=True)
    return time.perf_counter() - start


def delays(replay: Replay) -> None:
    """A belt with a scale at each end. The default window is twice the delay, and each record three times."""
    readings = 50 + np.random.default_rng(5).standard_normal((3_000, 2))
    for options in ("", "drift = 0.3"):
        for sigma in ("1", "{ percent = 2, floor = 0.1 }"):
            figures = []
            for length in (100, 1000):
                ticks = 3 * length
                write_table(replay.folder / "data.csv", ["X", "Y"], readings[:ticks])
                (replay.folder / "plant.toml").write_text(
                    f'name = "belt"\nperiod = "1s"\nvariables = {{ x = {{ {options} }}, y = {{}} }}\n'
                    f'equations.belt = "y = prev(x, {length})"\n[sensors]\n'
                    f'X = {{ measures = "x", sigma = {sigma} }}\nY = {{ measures = "y", sigma = {sigma} }}\n'
                )
                figures.append(f"{length}: {replay.tick_seconds(ticks) * 1e3:.2f} ms")
            print(f"Delays, {options or 'no drift'}, sigma {sigma}: {', '.join(figures)}", end="")
            print(f"; check {seconds_to_check(replay):.1f} s")


def epanet(replay: Replay) -> None:
    import wntr

    for name, target in (("ky4", 2), ("Net6", 10)):
        model = Path(wntr.__file__).parent / f"library/networks/{name}.inp"
        plant = subprocess.run([replay.binary, "import", str(model)], check=True, capture_output=True).stdout
        (replay.folder / "plant.toml").write_bytes(plant)
        print(f"check on {name}: {seconds_to_check(replay):.1f} s (target {target} s)")


def main() -> None:
    binary, *chosen = sys.argv[1:]
    use_one_core()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for benchmark in (drifts, exchanger, delays, epanet):
            if not chosen or benchmark.__name__ in chosen:
                benchmark(Replay(binary, Path(folder)))


if __name__ == "__main__":
    main()
