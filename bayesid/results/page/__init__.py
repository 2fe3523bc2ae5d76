"""The HTML report of a run: one file, which needs no script and no network.

Start with `write_report` (`report.py`), which finds the verdict and writes the file. `render.py` lays out the page:
the verdict, the model, the data, the posterior, the fit, and the study that repeats the run. `equations.py` typesets
the model as MathML, and `style.css` is copied into the page.
"""
