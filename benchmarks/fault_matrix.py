"""Every fault of the bench on every system, at random sizes, states and offsets."""

from benchmarks.harness import Row
from tests.bench_faults import CELLS, verdict

SEEDS = range(5000, 5020)


def run():
    for system, fault in CELLS:
        verdicts = {seed: verdict(system, fault, seed) for seed in SEEDS}
        misses = "; ".join(f"seed {seed} {text[:90]}" for seed, text in verdicts.items() if text)
        right = sum(not text for text in verdicts.values())
        name = f"{system}, {fault.__name__.replace('_', ' ')}"
        yield Row(name, right, f"of {len(SEEDS)} right", misses, at_least=len(SEEDS))
