"""A solver for the tests: ring_down.py LOG K C END [OPTION=VALUE ...]. It needs only the standard library.

The option `sleep` takes seconds, and `every` the step of the output. Any other names a fault, which comes where k is
above its value.
"""

import math
import os
import sys
import time

log, options = sys.argv[1], {name: float(value) for name, value in (word.split("=") for word in sys.argv[5:])}
k, c, end = map(float, sys.argv[2:5])


def note(word):
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.write(descriptor, f"{word} {k!r} {c!r} {end!r}\n".encode())


def has(fault):
    return k > options.get(fault, math.inf)


note("start")
time.sleep(options.get("sleep", 0))
if has("crash"):
    sys.exit("iteration 7\nthe solver did not converge")
if has("hang"):
    if not os.fork():  # a child that leaves the group, as MPI's ranks do
        os.setsid()
    note(f"hung {os.getpid()}")
    time.sleep(1000)
every = options.get("every", 0.02)
times = [every * step for step in range(math.ceil(end / (2 if has("short") else 1) / every) + 1)]
rows = [
    f"{t!r},{math.nan if has('nan') and t > 1 else math.exp(-c * t / 2) * math.cos(k**0.5 * t)!r}"
    for t in times
]
if not has("silent"):
    with open("response.csv", "w") as out:  # noqa: PTH123
        out.write("\n".join(["time,x" if has("renamed") else "time,u", *rows, ""]))
note("done")
os._exit(0)
