"""The notation of a study file: formulas and distributions, from text to SymPy to source code.

A formula is data. It is parsed against a small grammar, and its text never reaches `eval` or `sympify`.

    text  →  SymPy expression or `Law`  →  Python source  →  NumPy function or compiled kernel

- `formula.py` parses a formula, given a `Scope` that says what each name means.
- `functions.py` has the functions that a formula may call, with derivatives that a filter can use.
- `families.py` has a `Family` for each kind of distribution: its density, tails, quantiles and nearest Gaussian.
- `laws.py` parses a distribution into a `Law`: a family with formulas as arguments, perhaps truncated or censored.
- `printing.py` writes an expression as source (`to_source`), or makes a NumPy function of it (`numeric`).

A new distribution is one entry in `families.FAMILIES`. It then serves priors, initial states, maps and observations.
"""
