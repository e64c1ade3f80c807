import gc
import signal

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would every program that the tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--other-seeds",
        type=int,
        default=0,
        help="run each test of a score on so many seeds from 1000, to see that it is no luck",
    )


def pytest_collection_finish():
    """Or each full collection, as in `warm_up`, would walk through torch and every simulator."""
    gc.freeze()
    gc.set_threshold(20_000)  # Compiling makes millions of objects.


def pytest_generate_tests(metafunc):
    if "any_seed" in metafunc.fixturenames:
        count = metafunc.config.getoption("--other-seeds")
        metafunc.parametrize("any_seed", range(1000, 1000 + count) or [0])
