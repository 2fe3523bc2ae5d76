"""What the tasks give back, one kind of result a file.

Every result is a `Shown` (`core/tables.py`): `summary()` is its JSON, and `table()` and `remarks()` are what it prints.
Most also have `plot()`, and `stored`, which is the content of their netCDF file.

Start with `Result` (`result.py`), the posterior of a run. `loading.py` opens one from a folder, `quantities.py` names
its draws, `terms.py` lists its most probable equations, and `for_arviz.py` adds the groups that ArviZ needs for LOO.

The other results are `BestFit` (of `fit`), `Tracking` (`track`), `Prediction` (`predict`), `Verdict` (`check`), `Twins`
(`twin`), `Densities` (`density`) and `Inspection` (`inspect`). A few more stand beside their tasks in `tasks/`.

`checks/` judges a `Result`, `page/` writes its HTML report, and `plots/` draws every figure.

A study may have several records. An unknown is *shared* if it has one value for all of them, and a record's *own* if
each has its own value, as in a hierarchical model. An *optional* term has a spike-and-slab prior.
"""
