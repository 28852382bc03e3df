import os
import shlex
import signal
import tempfile
from collections import namedtuple
from contextlib import contextmanager

import pytest

# A background job inherits a SIGINT that is ignored, and some tests press Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

Finished = namedtuple("Finished", "status out err")


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        return  # it inherits all this
    # A cache of the tests' own: they neither read nor fill the user's.
    cache = tempfile.TemporaryDirectory(prefix="schisto-tests-")
    config.add_cleanup(cache.cleanup)
    os.environ["SCHISTO_CACHE"] = cache.name
    # The quick tests mostly compile tiny models, which takes half as long with less optimisation. The tests of the
    # fast path, and the long ones, compile as users do.
    if config.option.markexpr == "not long":
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")


def pytest_runtest_setup(item):
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if item.get_closest_marker("netcdf") or parameters.get("extension") == "nc":
        pytest.importorskip("h5py")  # the newest Python may have no build of it


@pytest.fixture
def cli(capsys):
    """Runs a `schisto` command line in this process."""
    from schisto.cli.main import execute

    def run(line):
        capsys.readouterr()
        status = execute(shlex.split(line))
        return Finished(status, *capsys.readouterr())

    return run


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """`with compilations() as seen:` lists what XLA compiles meanwhile."""
    import jax.monitoring

    @contextmanager
    def watch():
        seen = []

        def listen(event, seconds, **details):
            if event == "/jax/core/compile/backend_compile_duration":
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch
