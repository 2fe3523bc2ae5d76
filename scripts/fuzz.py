"""Coverage-guided fuzzing of the text reader or the formula parser. It needs `pip install atheris`.

Usage: fuzz.py text|formula FOLDER [libFuzzer's options, such as -max_total_time=600]

Anything but an answer or an `InputError` ends it, as do ten seconds on one input. FOLDER keeps the inputs.
"""

import contextlib
import random
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import atheris

sys.path += [str(Path(__file__).parent.parent / folder) for folder in ("tests", "tests/data")]

with atheris.instrument_imports(include=["bayesid"]):
    import files
    import sympy
    import test_layouts
    import test_mapping
    import test_readers

    import bayesid
    from bayesid.core.messages import log
    from bayesid.core.settings import DataSettings, FileSettings
    from bayesid.data.loading import read_records
    from bayesid.data.overview import overview
    from bayesid.model.notation.functions import CALLABLE
    from bayesid.model.notation.laws import parse_law_or_formula
    from bayesid.model.scope import written_out
    from bayesid.results.inspection import Inspection

KEYS = [
    {"time": "t"},
    {"rate": 20},
    {"rate": 20, "columns": ["f", "u"]},
    {"time": "t", "columns": test_layouts.FIVE},
    {"time": "t", "by": "id", "rows": [1, 5]},
    {"time": "t", "decimal": ",", "missing": ["OVER", -999], "skip": [2]},
    {"rate": 1, "skip": []},
    {"time": "t", "time_format": "%d/%m/%Y %H:%M"},
    {"columns": ["u"]},
]
MODEL = bayesid.Study({"model": files.MODEL}).model
SCRATCH = tempfile.TemporaryDirectory()
SCOPE = {name: sympy.Symbol(name) for name in ("x", "k", "t")}
ATOMS = [*SCOPE, "0", "1", "2", "16", "0.5", "1e308", "1e-308", "pi"]
FORMS = [
    *(f"({{}} {operator} {{}})" for operator in "+-*/^" * 4),
    *(f"{name}({', '.join(['{}'] * (count or 2))})" for name, (count, _) in CALLABLE.items()),
    *("-{}", "lookup({}, [0, {}], [{}, 1])", "normal({}, {})", "gamma({}, {}, lower={})"),
]


def text(content: bytes) -> None:
    """The first byte chooses the keys."""
    path = files.saved(Path(SCRATCH.name), content[1:])
    with contextlib.suppress(bayesid.InputError):
        if (choice := sum(content[:1]) % (len(KEYS) + 1)) == len(KEYS):
            repr(Inspection(path, overview(path, FileSettings()), FileSettings()))
        else:
            read_records(MODEL, DataSettings(**KEYS[choice]), path, path.parent, None, ["u"])


def formula(content: bytes) -> None:
    """Each line but the last is a definition: a, b and so on. Few texts parse, so some inputs steer the grammar."""
    *lines, last = content.decode(errors="replace").split("\n")
    if sum(content[:1]) >= 128:
        choices = iter(content[1:200])
        *lines, last = (
            _grown(choices, [*ATOMS, *"abcdefgh"[:line] * 4], 5) for line in range(content[0] % 8 + 1)
        )
    with contextlib.suppress(bayesid.InputError):
        scope = written_out(
            {name: (name, line) for name, line in zip("abcdefgh", lines, strict=False)}, SCOPE
        )
        parse_law_or_formula(last, scope)


def _grown(choices: Iterator[int], atoms: list[str], depth: int) -> str:
    if (choice := next(choices, 0)) < 80 or not depth:
        return atoms[choice % len(atoms)]
    form = FORMS[choice % len(FORMS)]
    return form.format(*(_grown(choices, atoms, depth - 1) for _ in range(form.count("{}"))))


def text_seeds() -> list[bytes]:
    rows = files.lines("{t}\t{u}")[:8]
    texts = [
        *(case[0] for case in (*test_layouts.PLAIN.values(), *test_layouts.DOUBTFUL.values())),
        *test_readers.TEXTS.values(),
        *test_readers.FAULTS.values(),
        *test_mapping.DATE_FAULTS.values(),
        files.lvm(files.lvm_segment(rows), files.lvm_segment(rows)),
        files.peer(files.U),
        "id,t,u\n" + "a,1,2\nb,1,3\n" * 4,
    ]
    contents = [one if isinstance(one, bytes) else one.encode() for one in texts]
    return [bytes([choice]) + content for content in contents for choice in range(len(KEYS) + 1)]


def formula_seeds() -> list[bytes]:
    calls = [
        f"{name}({', '.join(['x', '2*k', '1e3'][: count or 3])})" for name, (count, _) in CALLABLE.items()
    ]
    laws = ["censored(normal(x, 1), -inf, 2)", "gamma(2, k, lower=1)", "lookup(x, [0, 1], [k, 2])"]
    steered = [bytes([128 + seed, *random.Random(seed).randbytes(150)]) for seed in range(100)]
    return steered + [one.encode() for one in (*calls, *laws, "2*x\na*a\nb^2/3\nc**-16 + sqrt(a)^(1/3)")]


if __name__ == "__main__":
    target, seeds = {"text": (text, text_seeds), "formula": (formula, formula_seeds)}[sys.argv[1]]
    (folder := Path(sys.argv[2])).mkdir(exist_ok=True)
    for number, seed in enumerate(seeds()):
        (folder / f"seed-{number}").write_bytes(seed)
    log.setLevel("ERROR")
    warnings.simplefilter("error", RuntimeWarning)
    atheris.Setup(
        [sys.argv[0], "-timeout=10", "-len_control=0", f"-artifact_prefix={folder}-", *sys.argv[2:]], target
    )
    atheris.Fuzz()
