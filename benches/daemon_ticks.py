"""The daemon's tick on 10,000 streams beside SciPy's splu, on one core. It needs Mosquitto and its clients.

Usage: python benches/daemon_ticks.py target/release/reconcild
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peers import SHAPES, splu_fit, use_one_core
from plants import Case, Floats, network

START = 1_600_000_000
SOURCE = '\n[sources]\nall = { topic = "plant", items = "values.*", time = "time" }\n'


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


@contextmanager
def running(*command: str) -> Iterator[None]:
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def tick_metric(port: int, part: str) -> float:
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as answer:
        lines = answer.read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"reconcild_tick_duration_seconds_{part}"))


def wait_until_ready(port: int) -> None:
    for _ in range(600):
        try:
            urllib.request.urlopen(f"http://127.0.0.1:{port}/readyz").close()
            return
        except OSError:
            time.sleep(0.1)
    raise TimeoutError("the daemon did not get ready")


def tick_seconds(binary: str, plant: Path, readings: Floats) -> float:
    """The mean of the daemon's own tick times, after the first ten."""
    broker, http = free_port(), free_port()
    settings = plant.with_name("mosquitto.conf")
    settings.write_text(f"listener {broker} 127.0.0.1\nallow_anonymous true\n")
    flags = ["--broker", f"mqtt://127.0.0.1:{broker}", "--listen", f"127.0.0.1:{http}", "--publish", "alarms"]

    def publish(ticks: range) -> float:
        command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(broker), "-t", "plant", "-q", "1", "-l"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as publisher:
            for tick in ticks:
                values = {f"F{k}": value for k, value in enumerate(readings[tick])}
                print(json.dumps({"time": START + tick, "values": values}), file=publisher.stdin, flush=True)
                # The core is the daemon's while it ticks.
                time.sleep(0.1)
        for _ in range(120):
            time.sleep(1)
            if tick_metric(http, "count") == ticks.stop:
                return tick_metric(http, "sum")
        raise TimeoutError("the daemon did not estimate every tick")

    with running("mosquitto", "-c", str(settings)), running(binary, "run", str(plant), *flags, "--max-tag-series", "0"):
        wait_until_ready(http)
        first = publish(range(10))
        return (publish(range(10, len(readings))) - first) / (len(readings) - 10)


def main() -> None:
    os.environ["PATH"] += ":/usr/sbin"
    use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        for shape in SHAPES:
            case, plant = Case(network(10_000, shape)), Path(folder) / "plant.toml"
            readings = case.write(Path(folder), 200)
            plant.write_text(plant.read_text() + SOURCE)
            ours, (_, theirs) = tick_seconds(sys.argv[1], plant, readings), splu_fit(case, readings)
            print(
                f"10,000 streams, {shape}, percent sigmas: {ours * 1e3:.2f} ms, "
                f"splu {theirs * 1e3:.2f} ms: {theirs / ours:.1f}× (target 2×)"
            )


if __name__ == "__main__":
    main()
