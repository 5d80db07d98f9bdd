"""Writes the state directories that the store's tests open, with a release's binary and Mosquitto.

Usage: python tests/data/make_state.py BINARY NAME

Each holds 40 ticks of plants/, an alarm that is acknowledged and shelved, and a sensor out of service.
NAME-stopped ends with SIGTERM and NAME-killed with SIGKILL. It prints the tank's result for tick 41.
"""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
PORT = "18871"


def publish(topic: str, message: object) -> None:
    subprocess.run(["mosquitto_pub", "-p", PORT, "-q", "1", "-t", topic, "-m", json.dumps(message)], check=True)


def tick(k: int) -> None:
    wobble = [((k * 7 + sensor * 3) % 11 - 5) / 4 for sensor in range(4)]
    readings = {f"pipe/{tag}": 50 + 12 * (tag == "B") + error for tag, error in zip("ABCD", wobble, strict=True)}
    readings |= {"tank/L": 3 + wobble[0] / 100, "tank/F": 20 + wobble[1], "tank/Q": 1000 + k / 360 * 20}
    for topic, value in readings.items():
        publish(f"sensors/{topic}", {"value": value, "time": 10 * k})


def run(binary: str, folder: Path | None, ending: signal.Signals) -> None:
    command = [binary, "run", str(HERE / "plants"), "--broker", f"mqtt://127.0.0.1:{PORT}", "--listen", "127.0.0.1:0"]
    command += ["--commands", "--client-id", ending.name + str(bool(folder))]
    with subprocess.Popen(command + (["--state-dir", str(folder)] if folder else [])) as daemon:
        time.sleep(1)
        for k in range(1, 41):
            tick(k)
        publish("reconcild/pipe/command", {"action": "acknowledge", "sensor": "B"})
        publish("reconcild/pipe/command", {"action": "shelve", "sensor": "B", "for": "1d"})
        publish("reconcild/pipe/command", {"action": "out_of_service", "sensor": "D"})
        if not folder:
            with subprocess.Popen(["mosquitto_sub", "-p", PORT, "-t", "reconcild/tank/result", "-C", "1"]):
                time.sleep(0.3)
                tick(41)
        time.sleep(0.5)
        daemon.send_signal(ending)


def main() -> None:
    binary, name = sys.argv[1:]
    with subprocess.Popen(["mosquitto", "-p", PORT], stderr=subprocess.DEVNULL) as broker:
        run(binary, HERE / f"{name}-stopped", signal.SIGTERM)
        run(binary, HERE / f"{name}-killed", signal.SIGKILL)
        run(binary, None, signal.SIGTERM)
        broker.terminate()


if __name__ == "__main__":
    main()
