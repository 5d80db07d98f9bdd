"""Whole `replay` ticks beside SciPy's splu, do-mpc and difflow on one core, and how they grow with the plant.

Usage: python benches/peers.py target/release/reconcild [networks] [growth] [tanks] [faults] [steam] [window] [nonlinear]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from plants import Case, Floats, network, write_table

SHAPES = ("line", "grid", "irregular", "uneven")


@dataclass
class Replay:
    binary: str
    folder: Path

    def command(self, rows: int | None, form: str) -> list[str]:
        table = self.folder / "data.csv"
        if rows is not None:
            lines = table.read_text().splitlines()[: rows + 1]
            table = self.folder / "start.csv"
            table.write_text("\n".join(lines))
        return [self.binary, "replay", str(self.folder / "plant.toml"), str(table), "--format", form]

    def seconds(self, rows: int | None = None) -> float:
        """The best of three whole runs."""
        command, times = self.command(rows, "summary"), []
        for _ in range(3):
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
        return min(times)

    def tick_seconds(self, ticks: int, skipped: int = 1) -> float:
        return (self.seconds() - self.seconds(skipped)) / (ticks - skipped)

    def megabytes(self) -> float:
        command = ["/usr/bin/time", "-f", "%M", *self.command(None, "summary")]
        return int(subprocess.run(command, check=True, capture_output=True, text=True).stderr.split()[-1]) / 1024

    def last_result(self, rows: int) -> Any:
        command = [*self.command(rows, "jsonl"), "--only", "results"]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout.splitlines()[-1])


def assert_same(ours: Any, theirs: Floats, tolerance: float) -> None:
    np.testing.assert_allclose([entry["value"] for entry in ours.values()], theirs, rtol=tolerance, atol=tolerance)


def use_one_core() -> None:
    """For this process, and for those that it starts."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def splu_fit(case: Case, readings: Floats) -> tuple[Floats, float]:
    """The first tick's values, with no sigmas or tests, and the best time of twenty ticks."""
    balances, times = case.network.balances(), []
    for row in readings[19::-1]:
        start = time.perf_counter()
        variances = case.sigmas(row) ** 2
        covariance = (balances @ sparse.diags_array(variances) @ balances.T).tocsc()
        values = row - variances * (balances.T @ splu(covariance).solve(balances @ row))
        times.append(time.perf_counter() - start)
    return values, min(times)


def networks(replay: Replay) -> None:
    for shape in SHAPES:
        for percent in (True, False):
            case = Case(network(10_000, shape), percent)
            values, theirs = splu_fit(case, case.write(replay.folder, 200))
            assert_same(replay.last_result(1)["values"], values, 1e-8)
            ours = replay.tick_seconds(200)
            print(
                f"10,000 streams, {shape}, {'percent' if percent else 'fixed'} sigmas: {ours * 1e3:.2f} ms, "
                f"splu {theirs * 1e3:.2f} ms: {theirs / ours:.1f}×" + (" (target 2×)" if percent else "")
            )


def growth(replay: Replay) -> None:
    for shape in SHAPES:
        for unmetered, missing in ((0.0, 0.0), (0.2, 0.01)):
            figures = []
            for streams in (1_000, 10_000):
                Case(network(streams, shape), True, unmetered, missing).write(replay.folder, 100)
                figures.append((replay.seconds(), replay.megabytes()))
            (small_time, small_memory), (large_time, large_memory) = figures
            print(
                f"1,000 to 10,000 streams, {shape}, {unmetered:.0%} unmetered, {missing:.0%} missing, 100 ticks: "
                f"{large_time / small_time:.1f}× the time ({large_time:.2f} s), "
                f"{large_memory / small_memory:.1f}× the memory ({large_memory:.0f} MB) (targets 15×, 300 MB)"
            )


def tanks(replay: Replay) -> None:
    for shape in SHAPES[:2]:
        for percent, missing, ticks in ((False, 0.0, 1_000), (True, 0.01, 200)):
            Case(network(2_000, shape), percent, missing=missing, tanks=100).write(replay.folder, ticks)
            file, windowed = replay.folder / "plant.toml", replay.tick_seconds(ticks, 28)
            file.write_text(file.read_text().replace("length = 20", "length = 0"))
            print(
                f"2,000 streams, 100 tanks, window of 20, {shape}, {'percent' if percent else 'fixed'} sigmas, "
                f"{missing:.0%} missing: {windowed * 1e3:.1f} ms, "
                f"{windowed / replay.tick_seconds(ticks, 28):.1f}× the tick with no window"
                + (" (target 4×)" if percent else "")
            )


def faults(replay: Replay) -> None:
    """Twenty meters step by ten sigmas of the coarsest meter beside them."""
    case = Case(network(10_000, "line"))
    readings, balances = case.write(replay.folder, 600), abs(case.network.balances())
    healthy, wrong = replay.tick_seconds(600, 60), range(100, 4_000, 195)
    for stream in wrong:
        beside = (balances[:, [stream]].T @ balances).toarray().ravel() > 0
        readings[20:, stream] += 10 * case.sigmas(case.network.flows)[beside].max()
    write_table(replay.folder / "data.csv", [f"F{k}" for k in range(10_000)], readings)
    lines = subprocess.run([*replay.command(None, "jsonl"), "--only", "alarms"], check=True, capture_output=True).stdout
    alarms = {alarm["id"]: alarm["sensors"] for alarm in map(json.loads, lines.splitlines())}
    found = sum(any(f"F{stream}" in listed for listed in alarms.values()) for stream in wrong)
    print(
        f"10,000 streams, 20 faults: {found} found by {len(alarms)} alarms, "
        f"{replay.tick_seconds(600, 60) / healthy:.1f}× a healthy tick (target 3×)"
    )


def steam(replay: Replay) -> None:
    whole = (Path(__file__).parent.parent / "config/steam-cycle.toml").read_text()
    streams, sensors = whole[whole.index("[streams]") : whole.index("[nodes]")], whole[whole.index("[sensors]") :]
    flows = "".join(line for line in sensors.splitlines(True) if not line.startswith(("JT", "PT", "TT")))
    twins = []
    for name, text in (("whole", whole), ("mass", whole[: whole.index("[components]")] + streams + flows)):
        twin = Replay(replay.binary, replay.folder / name)
        twin.folder.mkdir(exist_ok=True)
        (twin.folder / "plant.toml").write_text(text)
        command = [twin.binary, "simulate", str(twin.folder / "plant.toml"), "--ticks", "5000"]
        (twin.folder / "data.csv").write_bytes(subprocess.run(command, check=True, capture_output=True).stdout)
        twins.append(twin)
    # They take turns, so that both meet the same load on the machine.
    times = np.median([[twin.tick_seconds(5_000) for twin in twins] for _ in range(3)], axis=0)
    print(f"The steam cycle: {times[0] * 1e6:.0f} µs, {times[0] / times[1]:.1f}× its mass balances alone (target 10×)")


def moving_horizon(a: Floats, readings: Floats, length: int) -> tuple[Floats, float]:
    """do-mpc's last estimate, with no arrival cost, and its best time for a step."""
    warnings.simplefilter("ignore")
    import do_mpc

    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (4, 1))
    model.set_rhs("x", a @ x, process_noise=True)
    model.set_meas("y", x[[0, 2]], meas_noise=True)
    model.setup()
    estimator = do_mpc.estimator.MHE(model)
    estimator.set_param(n_horizon=length, t_step=1.0, meas_from_data=True)
    estimator.settings.supress_ipopt_output()
    estimator.set_default_objective(P_x=np.zeros((4, 4)), P_v=np.eye(2) / 0.5**2, P_w=np.eye(4) / 0.1**2)
    estimator.setup()
    estimator.set_initial_guess()
    times = []
    for row in readings:
        start = time.perf_counter()
        state = estimator.make_step(row.reshape(-1, 1))
        times.append(time.perf_counter() - start)
    return np.ravel(state), min(times[length:])


def window(replay: Replay) -> None:
    a = np.array([[0.9, 0.3, 0, 0], [-0.2, 0.8, 0.1, 0], [0, 0, 0.85, 0.3], [0.1, 0, -0.2, 0.8]])
    random = np.random.default_rng(3)
    states = 0.1 * random.standard_normal((100_000, 4))
    for tick in range(1, len(states)):
        states[tick] += a @ states[tick - 1]
    readings = np.round(states[:, [0, 2]] + 0.5 * random.standard_normal((len(states), 2)), 4)
    ours = {}
    for length, ticks in ((1000, 4_000), (100, 20_000), (10, 100_000)):
        (replay.folder / "plant.toml").write_text(
            f'name = "bench"\nperiod = "1s"\nwindow.length = {length}\ndiagnosis.eliminate = false\n'
            f'[state_space]\nstates = ["a", "b", "c", "d"]\na = {a.tolist()}\nq = {(np.eye(4) * 0.01).tolist()}\n'
            '[sensors]\nA = { measures = "a", sigma = 0.5 }\nC = { measures = "c", sigma = 0.5 }\n'
        )
        write_table(replay.folder / "data.csv", ["A", "C"], readings[:ticks])
        ours[length] = replay.tick_seconds(ticks, length)
    state, theirs = moving_horizon(a, readings[:60], 10)
    assert_same(replay.last_result(60)["window"]["values"], state, 1e-6)
    print(
        f"Window of 10: {ours[10] * 1e6:.2f} µs, do-mpc {theirs * 1e6:.0f} µs: {theirs / ours[10]:.0f}× (target 200×)"
    )
    for length in (100, 1000):
        print(f"Window of {length}: {ours[length] * 1e6:.1f} µs, {ours[length] / ours[10]:.1f}× that of 10")


def mixers(replay: Replay, count: int, is_bilinear: bool, ticks: int) -> Floats:
    """Mixers in a row, each with a feed: four variables for each, all metered to 1%."""
    flows, temperatures = np.full(count + 1, 10.0), np.linspace(20, 90, count + 1)
    totals = np.cumsum(flows)
    truth = np.column_stack([flows, temperatures, totals, np.cumsum(flows * temperatures) / totals]).ravel()[2:]
    names = [f"{letter}{k}" for k in range(count + 1) for letter in "ftFT"][2:]
    lines = ['name = "bench"', 'period = "1s"']
    for name in names:
        lines += [f"variables.{name} = {{}}", f'sensors.{name}.measures = "{name}"']
        lines.append(f"sensors.{name}.sigma = {{ percent = 1, floor = 0.01 }}")
    for k in range(1, count + 1):
        weights = (f"F{k - 1}", f"f{k}", f"F{k}") if is_bilinear else (totals[k - 1], flows[k], totals[k])
        lines.append(f'equations.mass{k} = "F{k - 1} + f{k} = F{k}"')
        lines.append(f'equations.heat{k} = "{weights[0]} * T{k - 1} + {weights[1]} * t{k} = {weights[2]} * T{k}"')
    (replay.folder / "plant.toml").write_text("\n".join(lines))
    readings = np.round(truth * (1 + 0.01 * np.random.default_rng(4).standard_normal((ticks, len(truth)))), 4)
    write_table(replay.folder / "data.csv", names, readings)
    return np.asarray(readings)


def nonlinear(replay: Replay) -> None:
    import jax
    from difflow.reconciliation import reconcile

    jax.config.update("jax_enable_x64", True)
    times = []
    for is_bilinear in (False, True):
        mixers(replay, 250, is_bilinear, 200)
        times.append(replay.tick_seconds(200))
    print(f"1,000 variables: bilinear {times[1] * 1e3:.2f} ms, {times[1] / times[0]:.1f} linear ticks (target 10)")

    def residuals(x: Any, _: Any) -> Any:
        return jax.numpy.array([x[0] + x[2] - x[4], x[0] * x[1] + x[2] * x[3] - x[4] * x[5]])

    readings, times = mixers(replay, 1, True, 10_000), []
    for row in readings[4::-1]:
        start = time.perf_counter()
        values = np.asarray(reconcile(residuals, row, 0.01 * row).x)
        times.append(time.perf_counter() - start)
    assert_same(replay.last_result(1)["values"], values, 1e-6)
    ours, theirs = replay.tick_seconds(10_000), min(times)
    print(f"One mixer: {ours * 1e6:.0f} µs, difflow {theirs * 1e3:.0f} ms: {theirs / ours:.0f}× (target 100×)")


def main() -> None:
    binary, *chosen = sys.argv[1:]
    use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        for benchmark in (networks, growth, tanks, faults, steam, window, nonlinear):
            if not chosen or benchmark.__name__ in chosen:
                benchmark(Replay(binary, Path(folder)))


if __name__ == "__main__":
    main()
