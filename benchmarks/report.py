"""Timing and printing that the benchmarks share."""

import math
import multiprocessing
import statistics
import sys
import time
import warnings

CAP = 15  # Seconds for a peer's imports, warm-up and one run, in the trial that finds the fastest.
ROUNDS = 7
NEAR = 2  # A peer whose trial is within this factor of the fastest is raced too.


def median_time(function, seconds=1.0, least=3):
    """The median time of `function` after one warm-up call, and what it returned."""
    value, times = function(), []
    while len(times) < least or sum(times) < seconds:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), value


def capped(function, cap):
    """The time and the value of one call in a child process; None if it runs into the cap."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    work = context.Process(target=_trial, args=(function, sender))
    work.start()
    sender.close()  # So that a child's failure ends the wait, and is not taken for slowness.
    try:
        return receiver.recv() if receiver.poll(cap) else None
    except EOFError:
        sys.exit("A peer failed, as shown above. Is it installed?")
    finally:
        work.kill()
        work.join()


def _trial(function, sender):
    warnings.simplefilter("ignore")
    sender.send(median_time(function, 0.3, least=1))


def race(mine, theirs, cap=CAP):
    """Cells for our time, the fastest peer's, the lead, toqito's, and the values' difference.

    `mine`, and each of `theirs`, is one function for each problem. We take turns with every
    peer that comes near the fastest, so that a busy machine slows both alike.
    """
    trials = {name: capped(functions[0], cap) for name, functions in theirs.items()}
    finished = {name: trial for name, trial in trials.items() if trial}
    least = min(seconds for seconds, _ in finished.values())
    results = []
    for name in (name for name, (seconds, _) in finished.items() if seconds < NEAR * least):
        theirs[name][0]()
        ours, peers = [], []
        for own, other in zip(mine, theirs[name]):
            turns = [
                (median_time(own, 0.05)[0], _timed(other))
                for _ in range(ROUNDS if least < 0.5 else 2)
            ]
            ours.append(min(own_time for own_time, _ in turns))
            peers.append(min(other_time for _, other_time in turns))
        lead = statistics.median(b / a for a, b in zip(ours, peers))
        results.append((lead, name, statistics.median(ours), statistics.median(peers)))
    lead, best, own_time, peer_time = min(results)
    times = {name: duration(trial[0]) if trial else "capped" for name, trial in trials.items()}
    print(times, file=sys.stderr)  # All peers would make the table too wide.
    toqito = [name for name in trials if name.startswith("toqito")]
    quickest = min(toqito, key=lambda name: (trials[name] or [math.inf])[0], default=None)
    difference = max(abs(value - mine[0]()) for _, value in finished.values())
    figure = f"{lead:.1f}x" if lead < 20 else f"{lead:.0f}x"
    return (
        duration(own_time),
        f"{best} {duration(peer_time)}",
        figure,
        times.get(quickest, "–"),
        f"{difference:.0e}",
    )


def _timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def heading(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
