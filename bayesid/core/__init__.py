"""What every other package uses: settings, errors, messages, files, random streams and parallel work.

Nothing here knows of models, filters or samplers. These are the objects to know:

- `Settings` (`settings.py`) is a study file's keys, with their types and defaults. `registry.py` lists the filters
  and the kinds of model that it may name.
- `BayesidError` (`errors.py`) is any failure that the user is told of, with a cause, a remedy and an exit status.
- `Finding` (`findings.py`) is a diagnostic about a result that was still produced.
- `stream` (`streams.py`) gives every random generator, from the seed and a purpose, so that results repeat.
- `Journal` (`journal.py`) memoises a run's expensive stages, so that it can be resumed.
- `Team` (`parallel/`) maps tasks over worker processes or MPI ranks.

The rest are utilities. `messages.py` has the log and the progress bar, and `tables.py` prints results. `files.py`
writes atomically, `encoding.py` decodes text, and `stored.py` serves stored results.
`resources.py` finds what this process may use.

This file imports nothing, so that the command line can use the light modules without loading NumPy.
"""
