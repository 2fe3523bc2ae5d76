"""The command line: a thin layer over the public API."""

import os
import sys
from contextlib import nullcontext
from importlib import import_module

from bayesid.core.parallel import stopping
from bayesid.core.parallel.launcher import THREAD_VARIABLES


def main() -> None:
    for name in THREAD_VARIABLES:  # every core has a process already, and libraries read these as they load
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # A signal may come while the libraries are still loading.
    with stopping.listening() if sys.argv[1:2] == ["run"] else nullcontext():
        for name in (
            "fitting",
            "judging",
            "exploring",
        ):  # each registers its commands, in the order of --help
            import_module(f"bayesid.cli.{name}")
        from bayesid.cli.common import app

        app(prog_name="bayesid")
