"""The Helstrom classifier at scale: 100,000 new samples against 1,000 known ones."""

import resource
import sys
import time

import numpy as np

from benchmarks.report import duration, heading, row
from qiskit_optdetect import Ensemble, OptimalDiscrimination

KNOWN, NEW, COPIES = 1000, 100_000, 10


def samples(count, centres, rng):
    labels = np.arange(count) % len(centres)
    return Ensemble(rng.normal(centres[labels], 0.6), labels=labels, normalize=True)


def measure(features):
    rng = np.random.default_rng(features)
    centres = 1 + rng.normal(size=(2, features)) * 1.5 / features**0.5
    known, new = samples(KNOWN, centres, rng), samples(NEW, centres, rng)
    start = time.perf_counter()
    povm = OptimalDiscrimination(known.copies(COPIES).merged()).solve().povm
    trained = time.perf_counter()
    copies = new.copies(COPIES)
    scores = povm.probabilities(copies, within_span=True)
    classified = time.perf_counter()
    accuracies = [
        f"{np.mean(np.array(povm.labels)[each.argmax(axis=1)] == new.labels):.1%}"
        for each in (scores, povm.probabilities(copies))
    ]
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    row(
        features,
        duration(trained - start),
        duration(classified - trained),
        f"{peak:.2f} GB",
        *accuracies,
    )


if __name__ == "__main__":
    heading(
        "features", "training", "classifying", "peak memory", "accuracy", "without `within_span`"
    )
    for count in (5, 8, 64):
        measure(count)
