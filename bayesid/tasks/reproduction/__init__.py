"""The scoring of the papers' experiments. Each is a file in `bayesid/experiments`, run through the public API.

An experiment lists *steps*, each a call of a public function, and *claims* about their outcomes. `steps.py` has the
kinds of step, and reduces an outcome to named *scores*. `claims.py` judges a claim by a bootstrap interval over the
scores of many simulated records. `tasks/judging/reproduce.py` drives both, and is the place to start.
"""
