"""Speed and memory, as ratios within one run. It needs Linux and an idle machine.

Usage: benchmark.py [PART ...]. The peers join in if they are installed: pip install '.[peers]' dapper.
Part `answers` reads its cases from benchmarks/studies, or from the folder that BAYESID_CASES names.
"""

import sys
from pathlib import Path

sys.path.append(
    str(Path(__file__).parent.parent / "tests")
)  # the studies and their answers are the tests' own

from benchmarks import (
    accuracy,
    answers,
    kde,
    language,
    likelihood,
    many_states,
    misfit,
    predicting,
    programs,
    ranks,
    reading,
    records,
    sampling,
    size,
    steps,
)

PARTS = {
    "likelihood": likelihood.duffing,
    "models": likelihood.other_models,
    "batches": likelihood.batches,
    "steps": steps.adaptive,
    "examples": steps.measured_examples,
    "specimens": language.specimens,
    "terms": language.terms,
    "measured-terms": language.measured_terms,
    "storeys": language.storeys,
    "misfit": misfit.against_a_run,
    "local": many_states.against_dapper,
    "states": many_states.growth,
    "ensemble": many_states.one_ensemble,
    "runs": programs.against_tmcmc,
    "solver": programs.two_ranks,
    "predict": predicting.against_simulating,
    "limits": predicting.limits,
    "bands": predicting.bands,
    "kde": kde.sums,
    "sampling": sampling.efficiency,
    "answers": answers.against_peers,
    "edit": answers.after_an_edit,
    "friction": answers.friction_rig,
    "start": sampling.start_up,
    "ranks": ranks.scaling,
    "one-chain": ranks.one_chain,
    "messages": ranks.leaders_work,
    "rows": size.rows,
    "reading": reading.formats,
    "posteriors": accuracy.posteriors,
    "records": records.fresh,
    "joint": accuracy.joint,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        print(f"\n## {name}: {PARTS[name].__doc__}", flush=True)
        PARTS[name]()
