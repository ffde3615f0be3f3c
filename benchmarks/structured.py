"""Do degenerate problems reach their gap? Every strategy, at sizes on both sides of each switch."""

import sys
import time
import warnings

from benchmarks.report import duration, heading, row
from tests import structured_ensembles as structured

MAX_DIM, MAX_PPT_DIM = 81, 36


def groups_of(name):
    """The family of each list of problems that share an optimum, and that list."""
    for family in structured.STATE_FAMILIES:
        max_dim = MAX_PPT_DIM if "ppt" in name else MAX_DIM
        yield from ((family, each) for each in structured.state_problems(name, family, max_dim))
    for family in structured.CHANNEL_FAMILIES:
        yield from ((family, each) for each in structured.channel_problems(name, family))


def main(names):
    warnings.simplefilter("ignore")  # The table gives the gaps.
    heading("strategy", "problems", "worst gap", "above 1e-6", "bounds that clash", "longest time")
    for name in names:
        gaps, times, misses, clashes = [], [], [], 0
        for family, problems in groups_of(name):
            certificates = []
            for problem in problems:
                start = time.perf_counter()
                certificate = problem.solve().certificate
                times.append(time.perf_counter() - start)
                certificate.check()
                certificates.append(certificate)
                gaps.append(certificate.gap)
                if certificate.gap > 1e-6:
                    misses.append(f"{family}: {certificate.gap:.0e}")
            lower = max(each.lower_bound for each in certificates)
            clashes += lower > min(each.upper_bound for each in certificates) + 1e-11
        above = ", ".join(misses) or 0
        row(name, len(gaps), f"{max(gaps):.0e}", above, clashes, duration(max(times)))


if __name__ == "__main__":
    main(sys.argv[1:] or structured.STRATEGIES)
