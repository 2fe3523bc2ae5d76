"""Carrying out a run: rounds of sampling over a team of processes, saved as they go, and then the correction.

`sample` (`sampling.py`) takes a run from its start or its checkpoint to its last draw. Start reading there. These are
the objects to know:

- A `RunState` (`state.py`) is the plan, the chains and their draws so far.
- `Rounds` (`rounds.py`) advances the chains, a short time at once, until they have enough draws.
- `correct` (`correction.py`) reweights those draws by a better likelihood, if the plan has one.
- A `CheckpointManager` (`checkpoints.py`) is called after each piece of progress, and saves or stops the run when
  that is due. A resumed run makes the same draws as one that never stopped.

The rest looks after the output folder. `lock.py` keeps a second run out of it, and `identity.py` refuses to resume a
run whose study has changed. `provenance.py` puts the study and its data into a result, and `format_1.py` reads the
oldest files. `policy.py` has the thresholds, each with its reason.
"""
