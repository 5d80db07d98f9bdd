"""The reactor of config/reactor.toml beside do-mpc's moving-horizon estimator, on the same readings and one core.

Usage: python benches/reactor.py target/release/reconcild [PLOT.png]
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from plants import Floats

PLANT = Path(__file__).parent.parent / "config" / "reactor.toml"
NAMES = ("c", "t", "t_jacket", "c_feed", "ua", "t_coolant")
TICKS, UNJUDGED, PERIOD, HORIZON = 600, 60, 60.0, 10
SIGMA, DRIFTS = 0.05, np.array([0.005, 0.03])


def rates(c: Any, t: Any, t_jacket: Any, c_feed: Any, ua: Any, t_coolant: Any) -> list[Any]:
    reaction = np.exp(-6000 * (1 / t - 1 / 350)) / 600 * c
    return [
        (c_feed - c) / 600 - reaction,
        (330 - t) / 600 + 40 * reaction - ua / 4000 * (t - t_jacket),
        (t_coolant - t_jacket) / 60 + ua / 800 * (t - t_jacket),
    ]


def simulate(random: np.random.Generator) -> Floats:
    """A row for each tick, in the order of NAMES. The inputs go in straight lines between ticks."""
    set_points = np.repeat(random.uniform(325, 340, TICKS // 15 + 2), 15)
    coolant = np.convolve(set_points, [0.45, 0.35, 0.2], "valid")[:TICKS]
    inputs = np.c_[[2, 10] + np.cumsum(random.normal(0, DRIFTS, (TICKS, 2)), axis=0), coolant]
    states = [np.array([1.2, 345, 334])]
    for before, after in itertools.pairwise(inputs):

        def slope(seconds: float, x: Floats, before: Floats = before, after: Floats = after) -> list[Any]:
            return rates(*x, *(before + seconds / PERIOD * (after - before)))

        states.append(solve_ivp(slope, (0, PERIOD), states[-1], rtol=1e-9, atol=1e-9).y[:, -1])
    return np.column_stack([states, inputs])


def replay(binary: str, readings: Floats, window: int, *flags: str) -> tuple[Floats, Floats, float]:
    """The values, their sigmas, and the best time for a tick of three whole runs."""
    with tempfile.TemporaryDirectory() as folder:
        plant, table = Path(folder, "plant.toml"), Path(folder, "data.csv")
        plant.write_text(PLANT.read_text().replace("length = 0", f"length = {window}"))
        rows = np.c_[1767225600 + PERIOD * np.arange(TICKS), readings]
        np.savetxt(table, rows, "%.12g", ",", header="time,TT-1,TT-2,TT-3", comments="")
        times = []
        for _ in range(3):
            start = time.perf_counter()
            command = [binary, "replay", str(plant), str(table), "--format", "jsonl", "--only", "results", *flags]
            lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
            times.append(time.perf_counter() - start)
    results = [json.loads(line)["values"] for line in lines]
    values, sigmas = ([[row[name][key] for name in NAMES] for row in results] for key in ("value", "sigma"))
    return np.array(values, float), np.array(sigmas, float), min(times) / TICKS


def moving_horizon(readings: Floats) -> tuple[Floats, float]:
    """do-mpc's estimates and its median time for a step. The coolant is a state, so that it too moves in a line."""
    warnings.simplefilter("ignore")
    import do_mpc

    model = do_mpc.model.Model("continuous")
    states = [model.set_variable("_x", name) for name in NAMES]
    for name, rate in zip(NAMES, [*rates(*states), 0, 0, 0], strict=True):
        model.set_rhs(name, rate + 0 * states[0], process_noise=name in NAMES[3:])
    for name in ("t", "t_jacket", "t_coolant"):
        model.set_meas(f"read_{name}", states[NAMES.index(name)], meas_noise=True)
    model.setup()
    estimator = do_mpc.estimator.MHE(model)
    estimator.set_param(n_horizon=HORIZON, t_step=PERIOD, meas_from_data=True)
    estimator.settings.supress_ipopt_output()
    # The arrival cost is fixed, at about the sigmas of a settled Kalman filter.
    arrival = np.array([0.003, 0.03, 0.03, 0.011, 0.06, 0.05])
    noise = np.r_[DRIFTS, 5] / PERIOD
    estimator.set_default_objective(P_x=np.diag(arrival**-2), P_v=np.eye(3) / SIGMA**2, P_w=np.diag(noise**-2))
    estimator.setup()
    estimator.x0 = np.array([1.2, 345, 334, 2, 10, readings[0, 2]])
    estimator.set_initial_guess()
    estimates, times = [], []
    for row in readings:
        start = time.perf_counter()
        estimates.append(estimator.make_step(row.reshape(-1, 1)).ravel())
        times.append(time.perf_counter() - start)
    return np.array(estimates), float(np.median(times))


def errors(values: Floats, truth: Floats) -> str:
    sizes = np.sqrt(np.mean((values - truth)[UNJUDGED:] ** 2, axis=0))
    return ", ".join(f"{name} {sizes[NAMES.index(name)]:.2g}" for name in ("c", "c_feed", "ua"))


def plot(path: str, truth: Floats, values: Floats, sigmas: Floats) -> None:
    from matplotlib import pyplot

    hours = np.arange(TICKS)[10:] / 60
    figure, panels = pyplot.subplots(3, sharex=True, figsize=(8, 5.5), layout="constrained")
    for panel, (name, unit) in zip(panels, {"c": "mol/L", "c_feed": "mol/L", "ua": "kW/K"}.items(), strict=True):
        true, value, sigma = (series[10:, NAMES.index(name)] for series in (truth, values, sigmas))
        panel.fill_between(hours, value - 1.96 * sigma, value + 1.96 * sigma, color="#9bbfe0", label="95% limits")
        panel.plot(hours, value, color="#1560a8", linewidth=0.8, label="estimate")
        panel.plot(hours, true, color="#c26a00", linewidth=0.8, label="truth")
        panel.set_ylabel(f"{name}, {unit}")
    panels[-1].set_xlabel("hours")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    random = np.random.default_rng(1)
    truth = simulate(random)
    readings = truth[:, [1, 2, 5]] + random.normal(0, SIGMA, (TICKS, 3))
    estimates, theirs = moving_horizon(readings)
    print(f"do-mpc, with a horizon of {HORIZON}: {1e3 * theirs:.1f} ms; errors {errors(estimates, truth)}")
    runs = {"Filter": (0, []), "Filter and window": (HORIZON, []), "Hindsight": (0, ["--smooth"])}
    for title, (window, flags) in runs.items():
        values, sigmas, ours = replay(sys.argv[1], readings, window, *flags)
        print(f"{title}: {1e3 * ours:.2f} ms, {theirs / ours:.0f}× as fast; errors {errors(values, truth)}")
        if title == "Filter" and len(sys.argv) > 2:
            plot(sys.argv[2], truth, values, sigmas)


if __name__ == "__main__":
    main()
