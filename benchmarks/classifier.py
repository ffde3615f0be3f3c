"""The Helstrom classifier at scale: 1,000 new samples against 1,000 known ones, with 10 copies."""

import resource
import sys
import time
import warnings

import numpy as np

from benchmarks.report import duration, heading, row
from qiskit_optdetect import Ensemble, OptimalDiscrimination

SAMPLES, COPIES = 1000, 10


def samples(centres, rng):
    labels = np.arange(SAMPLES) % len(centres)
    return Ensemble(rng.normal(centres[labels], 0.6), labels=labels, normalize=True)


def measure(features):
    rng = np.random.default_rng(features)
    centres = 1 + rng.normal(size=(2, features)) * 1.5 / features**0.5
    known, new = samples(centres, rng), samples(centres, rng)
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
    # With few features the copies are nearly dependent, and their rounding leaves a gap of 1e-6.
    warnings.filterwarnings("ignore", "The certified gap")
    heading(
        "features", "training", "classifying", "peak memory", "accuracy", "without `within_span`"
    )
    for count in (5, 8, 64):
        measure(count)
