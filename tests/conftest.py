import os

# Two test processes that each start a thread for every core are several times slower.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPTDETECT_PROGRESS", "0")  # The notebooks must print the same every time.

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

if "OPTDETECT_NUDGE" in os.environ:
    from tests.nudging import nudge_all_random_inputs

    nudge_all_random_inputs(int(os.environ["OPTDETECT_NUDGE"]))
