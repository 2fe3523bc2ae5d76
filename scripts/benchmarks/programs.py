"""Models that are programs: the runs that a posterior takes, and how they are shared by ranks."""

import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np
import solvers
from scipy import optimize, special

import bayesid
from benchmarks.timing import timed_command

SEEDS = range(1, 6)
RIGHT = 0.2  # the largest shift of a mean in sds, and of an sd as a logarithm


def tmcmc(problem: solvers.Problem, size: int, moves: int, seed: int) -> tuple[np.ndarray, int]:
    """Transitional MCMC (Ching and Chen 2007): draws of the logarithms, and the runs that they took.

    Each stage's weights have a coefficient of variation of one. Every particle then makes so many random-walk moves,
    with the population's covariance, and a scale that is tuned to the acceptance rate.
    """
    random, (medians, sds) = np.random.default_rng(seed), np.transpose(list(problem.priors.values()))
    points = np.log(medians) + sds * random.standard_normal((size, len(sds)))
    found, power, scale, runs = (
        np.array([*map(problem.log_likelihood, points)]),
        0.0,
        2.38 / len(sds) ** 0.5,
        size,
    )

    def excess(step: float) -> float:
        return float(special.softmax(step * found).std() * size - 1)

    while power < 1:
        step = 1 - power if excess(1 - power) < 0 else optimize.brentq(excess, 0, 1 - power, xtol=1e-14)
        power, weights = 1.0 if step == 1 - power else power + step, special.softmax(step * found)
        root, chosen = (
            np.linalg.cholesky(np.cov(points.T, aweights=weights) + 1e-14 * np.eye(len(sds))),
            random.choice(size, size, p=weights),
        )
        points, found = points[chosen], found[chosen]
        for _ in range(moves):
            tried = points + scale * random.standard_normal(points.shape) @ root.T
            own = np.array([*map(problem.log_likelihood, tried)])
            gains = power * (own - found) + problem.log_prior(tried) - problem.log_prior(points)
            taken = np.log(random.random(size)) < gains
            points[taken], found[taken], runs = tried[taken], own[taken], runs + size
            scale *= np.exp(taken.mean() - 0.3)
    return points, runs


def against_tmcmc() -> None:
    """The runs with which four of five seeds are right, for bayesid and for TMCMC at its cheapest size and moves."""
    logging.getLogger("bayesid").setLevel(logging.ERROR)
    for make in (solvers.oscillator, solvers.two_modes, solvers.frame):
        problem = make()
        reference = problem.posterior()

        def frugal(seed: int, problem: solvers.Problem = problem) -> tuple[np.ndarray, int]:
            with patch("bayesid.programs.process.can_fork", lambda: False):  # which is only quicker
                result = bayesid.run(problem.study(seed=seed, **{"run.workers": 1}))
            return problem.logs_of(result), result.runs["count"]

        def tried(
            name: str,
            method: Callable[[int], tuple[np.ndarray, int]],
            problem: solvers.Problem = problem,
            reference: tuple = reference,
        ) -> bool:
            errors, counts = [], []
            for seed in SEEDS:
                logs, count = method(seed)
                errors, counts = [*errors, max(problem.errors_of(logs, reference))], [*counts, count]
                if sum(error > RIGHT for error in errors) > 1:
                    print(f"  {name}: wrong in two seeds, with {np.median(counts):,.0f} runs", flush=True)
                    return False
            print(
                f"  {name}: {min(counts):,} to {max(counts):,} runs, and errors up to {max(errors):.2f}",
                flush=True,
            )
            return True

        print(f"{make.__name__}, with {len(problem.priors) - 1} unknowns in the solver")
        tried("bayesid", frugal)
        settings = [(size, moves) for size in (125, 250, 500, 1000, 2000) for moves in (1, 2, 4, 8, 16, 32)]
        for size, moves in sorted(settings, key=lambda pair: pair[0] * pair[1]):
            if tried(f"TMCMC of {size}, {moves} moves", lambda seed: tmcmc(problem, size, moves, seed)):  # noqa: B023
                break


def two_ranks() -> None:
    """The whole command on one rank and on two, with a solver of a second."""
    seconds = []
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory() as scratch:
            study = solvers.command_study(
                Path(scratch), "sleep=1", **{"sampler.draws": 2000, "sampler.warmup": 500}
            )
            seconds.append(timed_command("run", study, "--out", Path(scratch) / "run", ranks=ranks)[0])
            print(
                f"{ranks} ranks: {seconds[-1]:.0f} s for {len(solvers.logged(Path(scratch)))} runs",
                flush=True,
            )
    print(f"two are {seconds[0] / seconds[1]:.2f} times as fast")
