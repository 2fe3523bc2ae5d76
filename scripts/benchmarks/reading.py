"""The time and the memory that reading takes, against the length of the record."""

import subprocess
import sys
import tempfile
from pathlib import Path

from files import WRITERS, record

ROWS = {
    "a.xlsx": 20_000,
    "a.ods": 20_000,
    "a.xls": 6500,
}  # and ten times as many; an xls sheet ends at 65,536
USUAL_ROWS = 300_000
# In a process of its own, after a short file has loaded the libraries. Writing 5 resets the peak.
MEASURE = """
import re, sys, time
from pathlib import Path
from files import read

def megabytes(key):
    return int(re.search(rf"{key}:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) / 1024

read(sys.argv[1], time="t")
Path("/proc/self/clear_refs").write_text("5")
before, began = megabytes("VmRSS"), time.process_time()
read(sys.argv[2], time="t")
print(time.process_time() - began, megabytes("VmHWM") - before)
"""


def formats() -> None:
    """from a file to a checked record, in each format"""
    print(f"{'file':10} {'rows':>10} {'CPU-s':>7} {'MB':>6}   against a tenth of the rows")
    for name, write in WRITERS.items():
        rows = ROWS.get(name, USUAL_ROWS)
        with tempfile.TemporaryDirectory() as folder:
            short, *paths = (Path(folder) / f"{count}-{name}" for count in range(3))
            for path, count in zip((short, *paths), (40, rows, 10 * rows), strict=True):
                write(path, *record(count))
            tenth, whole = (min(_cost(short, path) for _ in range(2)) for path in paths)
        ratios = f"{whole[0] / tenth[0]:4.1f} × the time, {whole[1] / tenth[1]:4.1f} × the memory"
        print(f"{name:10} {10 * rows:10,} {whole[0]:7.2f} {whole[1]:6.0f}   {ratios}", flush=True)


def _cost(short: Path, path: Path) -> list[float]:
    words, tests = [sys.executable, "-c", MEASURE, short, path], Path(__file__).parents[2] / "tests"
    return [*map(float, subprocess.run(words, cwd=tests, capture_output=True, check=True).stdout.split())]
