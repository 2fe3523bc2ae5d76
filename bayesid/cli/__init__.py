"""The command line: a thin layer over the public API.

Each command is a function under `@command`. It turns its options into arguments, calls the function of `bayesid`
that does the work, and returns the result. The decorator prints that as text or as JSON, and turns an error into
a message and an exit status. Typer makes --help from a command's signature and docstring, so users read those.

    common.py      the Typer app, `@command`, the shared options, and the parsing of KEY=VALUE
    fitting.py     init, inspect, simulate, loglik, fit, run, summary, track, compare
    predicting.py  predict
    judging.py     check, suggest, report, rank, calibrate, doctor
    exploring.py   portrait, density, twin, reproduce

`main` is the entry point. It imports the commands only once the thread counts and the signal handlers are set.
"""

import atexit
import gc
import os
import sys
from contextlib import nullcontext
from importlib import import_module

from bayesid.core.parallel import stopping
from bayesid.core.parallel.launcher import THREAD_VARIABLES


def main() -> None:
    """Run the `bayesid` program: set up threads, streams and signals, load the commands, and run the one asked for."""
    for name in THREAD_VARIABLES:  # every core has a process already, and libraries read these as they load
        os.environ.setdefault(name, "1")
    gc.set_threshold(100_000)  # loading the libraries makes many objects and no garbage
    atexit.register(gc.freeze)  # and the system frees them sooner than a last collection would
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # A signal may come while the libraries are still loading.
    with stopping.listening() if sys.argv[1:2] == ["run"] else nullcontext():
        # Each registers its commands, in the order of --help.
        for name in ("fitting", "predicting", "judging", "exploring"):
            import_module(f"bayesid.cli.{name}")
        from bayesid.cli.common import app

        app(prog_name="bayesid")
