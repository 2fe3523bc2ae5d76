"""Sharing work among processes: workers on a laptop, and ranks under an MPI launcher.

The pattern is manager and workers. One *leader* runs the program, and sends pickled tasks over a *link* to its
*helpers*. A helper is a local worker process or another MPI rank, and the calling code does not know which.

There are two things to know, both in `team.py`:

- `@collective` marks a public function that all ranks call. Rank 0 runs it, while the others serve as helpers.
- `Team.map` deals tasks out among the leader and its helpers, and gives the results in order.

The other files support those:

- `helper.py`: the loop that a helper runs, and the `Link` protocol.
- `workers.py`: starts local helpers, by fork or by spawn.
- `mpi.py`: all use of MPI, with a `Link` between two ranks.
- `launcher.py`: finds the rank, the size and the cores from the environment, without MPI.
- `agreement.py`: checks that all ranks made the same call.
- `stopping.py`: turns signals into a request to save and stop.
"""
