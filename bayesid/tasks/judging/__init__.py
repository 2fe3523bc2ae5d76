"""Tasks that say whether to trust an answer or a method.

- `check.py` judges one run by the checks in `results/checks/`, and writes its report. Start here.
- `rank.py` compares runs on the same data by their Bayes factors.
- `calibrate.py` tests the whole method on simulated records, by simulation-based calibration (SBC).
- `twin.py` compares filters by how well they recover a simulated truth.
- `reproduce.py` runs the papers' experiments, and judges their claims.
"""
