"""Tasks that come before a study.

- `init.py` writes one of the examples into a folder, as a study to start from.
- `inspect.py` shows what a data file holds, and the `[data]` keys that read it.
- `doctor.py` reports on the installation: its versions, its processor, MPI and the kernel cache.
"""
