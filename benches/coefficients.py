"""Whether `calibrate` brings back the fitted numbers of two real plants, once they are spoilt by up to 20%.

It also writes the coal unit with a fitted curve in its steam balance. Each plant is left in a folder for the
reference data's `records`.

Usage: python benches/coefficients.py target/release/reconcild FOLDER [SEED]
"""

import json
import random
import re
import subprocess
import sys
from pathlib import Path

DATA = (Path(__file__).parent / "../../shared/data").resolve()
# The numbers that each file's author fitted. The others convert units.
FITTED = {"coal": r"\b(?:1\.030|0\.3097|0\.930|0\.989|0\.251|0\.531)\b", "logan": r"\b\d+\.\d{4}\b"}
CURVE = "[tables]\nsteam = { points = [[900, 900], [1200, 1200], [1500, 1500]], fit = true }\n"


def spoilt(name: str, dice: random.Random) -> tuple[str, dict[str, float]]:
    """The plant file with a constant in place of each fitted number, and those numbers as they were."""
    truths: dict[str, float] = {}

    def constant(number: re.Match[str]) -> str:
        truths[f"k{len(truths)}"] = float(number[0])
        return f"k{len(truths) - 1}"

    text = re.sub(FITTED[name], constant, (DATA / name / "plant.toml").read_text())
    lines = [f"{key} = {{ value = {truth * dice.uniform(0.8, 1.2)}, fit = true }}\n" for key, truth in truths.items()]
    text = text if "[constants]" in text else f"{text}\n[constants]\n"
    return text.replace("[constants]\n", "[constants]\n" + "".join(lines)), truths


def lay_out(folder: Path, name: str, plant: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "plant.toml").write_text(plant)
    for file in (DATA / name).iterdir():
        if not (folder / file.name).exists():
            (folder / file.name).symlink_to(file)


def main() -> None:
    binary, folder, dice = sys.argv[1], Path(sys.argv[2]), random.Random(" ".join(sys.argv[3:]))
    for name in FITTED:
        plant, truths = spoilt(name, dice)
        lay_out(folder / name, name, plant)
        command = [binary, "calibrate", str(folder / name / "plant.toml"), str(folder / name / "healthy.csv")]
        found = json.loads(subprocess.run([*command, "--format", "json"], check=True, capture_output=True).stdout)
        for key, truth in truths.items():
            fitted = found["coefficients"][key]
            error = fitted["standard_error"] or float("nan")
            print(f"{name}: {truth:<9} from {fitted['before']:<9.4g} to {fitted['value']:<9.5g} ± {error:.2g}")
    coal = (DATA / "coal/plant.toml").read_text().replace("STEAM = FEED + SPRAY", "STEAM = steam(FEED + SPRAY)")
    lay_out(folder / "coal-with-a-curve", "coal", coal + CURVE)


if __name__ == "__main__":
    main()
