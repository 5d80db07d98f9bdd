"""Plant files and tables of readings for the benchmarks."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

Floats = NDArray[np.float64]
OUTSIDE = -1


@dataclass
class Network:
    """Streams between nodes, with flows that balance."""

    ends: list[tuple[int, int]]
    flows: Floats

    @property
    def nodes(self) -> int:
        return 1 + max(max(pair) for pair in self.ends)

    def balances(self) -> sparse.csr_array:
        cells = [
            (node, stream, sign)
            for stream, pair in enumerate(self.ends)
            for node, sign in zip(pair, (-1.0, 1.0), strict=True)
            if node != OUTSIDE
        ]
        rows, columns, signs = zip(*cells, strict=True)
        return sparse.csr_array((signs, (rows, columns)))


def irregular(streams: int, random: np.random.Generator) -> Network:
    """Arcs between nearby nodes, few ends to the outside, and flows from nearly nothing to hundreds."""
    nodes = streams * 2 // 5
    ends = [(OUTSIDE, 0), *((k, k + 1) for k in range(nodes - 1)), (nodes - 1, OUTSIDE)]
    flows = np.ones(streams)
    flows[nodes + 1 :] = random.uniform(0, random.choice([1, 500], streams - nodes - 1, p=[0.95, 0.05]))
    for flow in flows[nodes + 1 :].copy():
        start = int(random.integers(nodes - 1))
        end = min(nodes - 1, start + int(random.integers(1, 6)))
        # It closes a loop along the line.
        ends.append((end, start))
        flows[start + 1 : end + 1] += flow
    return Network(ends, flows)


def uneven(streams: int, random: np.random.Generator) -> Network:
    """A tree with cross links and many ends. Its flows are random and then balanced, so many are near zero."""
    nodes = streams // 2
    ends = [(OUTSIDE, 0), *((int(random.integers(max(0, k - 4), k)), k) for k in range(1, nodes))]
    for start in random.integers(nodes, size=streams - nodes).tolist():
        near = [k for k in range(max(0, start - 8), min(nodes, start + 9)) if k != start]
        ends.append((start, OUTSIDE if random.random() < 0.3 else int(random.choice(near))))
    flows = 100 * random.standard_normal(streams)
    balances = Network(ends, flows).balances()
    return Network(ends, flows - balances.T @ spsolve((balances @ balances.T).tocsc(), balances @ flows))


def network(streams: int, shape: str, seed: int = 1) -> Network:
    """A `line` of units with bypasses, a `grid` of pipes as under a city's streets, or an `irregular` or `uneven` one."""
    random = np.random.default_rng(seed)
    if shape == "uneven":
        return uneven(streams, random)
    if shape == "irregular":
        return irregular(streams, random)

    nodes = streams * 2 // 5
    width = round(nodes**0.5)
    if shape == "grid":
        ends = [(k, k + 1) for k in range(nodes - 1) if (k + 1) % width]
        ends += [(k, k + width) for k in range(nodes - width)]
    else:
        ends = [(k, k + 1) for k in range(nodes - 1)]
        ends += [(k, k + int(random.integers(2, 30))) for k in range(nodes - 30)]
    ends = [(OUTSIDE, 0), *ends, (nodes - 1, OUTSIDE)]
    has_outlet = {start for start, _ in ends}
    ends += [(k, OUTSIDE) for k in range(nodes) if k not in has_outlet]
    for number, node in enumerate(random.permutation(nodes)[: streams - len(ends)]):
        ends.append((OUTSIDE, int(node)) if number % 2 else (int(node), OUTSIDE))

    # Every inner stream runs to a later node, so each node can share out what it has received.
    flows = np.array([random.uniform(50, 150) if start == OUTSIDE else 0.0 for start, _ in ends])
    received = np.zeros(nodes + 1)
    np.add.at(received, [end for _, end in ends], flows)
    outlets: list[list[int]] = [[] for _ in range(nodes + 1)]
    for stream, (start, _) in enumerate(ends):
        outlets[start].append(stream)
    for node in range(nodes):
        shares = random.uniform(1, 2, len(outlets[node]))
        for stream, share in zip(outlets[node], shares / shares.sum(), strict=True):
            flows[stream] = received[node] * share
            received[ends[stream][1]] += flows[stream]
    return Network(ends, flows)


@dataclass
class Case:
    network: Network
    percent: bool = True
    unmetered: float = 0.0
    missing: float = 0.0
    tanks: int = 0
    drift: float = 0.0

    def sigmas(self, readings: Floats) -> Floats:
        basis = readings if self.percent else self.network.flows
        return np.maximum(0.02 * np.abs(basis), 0.1)

    def write(self, folder: Path, ticks: int) -> Floats:
        """Writes plant.toml and data.csv, and returns the readings."""
        random, flows = np.random.default_rng(2), self.network.flows
        metered = np.flatnonzero(random.random(len(flows)) >= self.unmetered)
        tanks = np.linspace(0, self.network.nodes - 1, self.tanks, dtype=int)
        sigmas = self.sigmas(flows)

        lines = ['name = "bench"', 'period = "1s"', "[streams]"]
        for stream, pair in enumerate(self.network.ends):
            keys = [f'{key} = "n{node}"' for key, node in zip(("from", "to"), pair, strict=True) if node != OUTSIDE]
            if self.drift:
                keys.append(f"drift = {self.drift}")
            lines.append(f"q{stream} = {{ {', '.join(keys)} }}")
        lines += ["[variables]", *(f"h{tank} = {{}}" for tank in tanks)]
        lines += ["[nodes]", *(f'n{tank} = {{ holds = "50 * h{tank}" }}' for tank in tanks)]
        lines += ["[window]", f"length = {20 if self.tanks else 0}", "[sensors]"]
        for k in metered:
            sigma = "{ percent = 2, floor = 0.1 }" if self.percent else sigmas[k]
            lines.append(f'F{k} = {{ measures = "q{k}", sigma = {sigma} }}')
        lines += [f'L{tank} = {{ measures = "h{tank}", sigma = 0.02 }}' for tank in tanks]
        (folder / "plant.toml").write_text("\n".join(lines))

        truth = np.concatenate([flows[metered], np.full(self.tanks, 5.0)])
        noise = np.concatenate([sigmas[metered], np.full(self.tanks, 0.02)])
        readings = np.round(truth + noise * random.standard_normal((ticks, len(truth))), 4)
        readings[random.random(readings.shape) < self.missing] = np.nan
        write_table(folder / "data.csv", [*(f"F{k}" for k in metered), *(f"L{k}" for k in tanks)], readings)
        return np.asarray(readings)


def write_table(path: Path, tags: list[str], readings: Floats, period: int = 1) -> None:
    rows = (
        f"{period * time},{','.join(map(repr, row))}".replace("nan", "") for time, row in enumerate(readings.tolist())
    )
    path.write_text("\n".join([",".join(["time", *tags]), *rows]) + "\n")
