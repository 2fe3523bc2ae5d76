"""The report's page. Everything that a user wrote is escaped, and every picture is inside the file."""

import base64
from html import escape
from importlib import resources

from bayesid.core.findings import PROBLEM
from bayesid.core.settings import to_toml
from bayesid.core.stored import FORMAT_VERSION, software
from bayesid.criticism.forecasts import Forecasts
from bayesid.data.description import by_file, describe
from bayesid.results.page.equations import typeset
from bayesid.results.plots.causes import causes
from bayesid.results.plots.draws import pairs
from bayesid.results.plots.series import bands, residuals
from bayesid.results.result import Result
from bayesid.results.verdict import Verdict

MOST_RECORDS = 3  # whose fit is drawn
CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(result: Result, verdict: Verdict, fits: list[Forecasts]) -> str:
    """The whole page as HTML. A section with nothing to show is left out."""
    settings = result.study.settings
    title = escape(settings.title or f"Posterior of {', '.join([*result.names.shared, *result.names.own])}")
    shared = {name: result.draws[name] for name in result.names.shared if result.draws[name].any()}
    models = f"<pre>{escape(chr(10).join(result.model_remarks()[1:]))}</pre>" * bool(result.models)
    groups = typeset(settings.model, settings.parameters, settings.derived).items()
    equations = "".join(f"<dt>{name}</dt><dd>{''.join(lines)}</dd>" for name, lines in groups)
    sections = {
        "Model": f"<dl>{equations}</dl>",
        "Data": "".join(f"<p>{escape(describe(own))}.</p>" for own in by_file(result.study.records)),
        "Posterior": f"{result.table(len(fits)).html()}<p>{escape(result.method())}</p>",
        "The most probable equations": models,
        "Marginals against priors, and traces": _image(
            result.picture, "Each parameter's density and its first chains"
        ),
        "Pairs": _image(pairs(shared).png(), "Draws of each pair of parameters") if len(shared) > 1 else "",
        **_fit_sections(result, fits),
        "What the model may lack": _causes(result, verdict),
        "To repeat the run": _how_to_repeat(result),
    }
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in verdict.remarks())
    body = "\n".join(
        f"<section><h2>{name}</h2>{content}</section>" for name, content in sections.items() if content
    )
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{CONTENT_SECURITY_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="format_version" content="{FORMAT_VERSION}">
<title>{title}</title>
<style>{resources.files(__package__).joinpath("style.css").read_text("utf-8")}</style>
<h1>{title}</h1>
<section id="verdict" class="{"trusted" if verdict.trusted else "doubted"}">
<h2>{verdict.headline}</h2>{verdict.table().html()}{remarks}</section>
{body}
</html>
"""


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _fit_sections(result: Result, fits: list[Forecasts]) -> dict[str, str]:
    """The sections that draw the one-step-ahead forecasts and their innovations, for the first few records."""
    forecasts, errors = ["<p>Each row as forecast from the rows before it, at the best draw.</p>"], []
    fields = result.study.model.fields
    for record, fit in list(zip(result.study.records, fits, strict=True))[:MOST_RECORDS]:
        caption = f"<p>{escape(record.name)}</p>" * (len(fits) > 1)
        columns = fit.bands(result.study)
        forecasts.append(
            caption
            + _image(bands(fit.time, columns, "forecast", fields).png(), "Measurements and their forecasts")
        )
        innovations = dict(zip(columns, fit.innovations.T, strict=True))
        errors.append(caption + _image(residuals(fit.time, innovations, fields).png(), "Forecast errors"))
    return {"Fit": "".join(forecasts), "Residuals": "".join(errors)}


def _causes(result: Result, verdict: Verdict) -> str:
    """The section that draws the cause of a misfit. It takes a second, so a run with none leaves it to `check`."""
    has_misfit = any(one.topic == "model fit" and one.level == PROBLEM for one in verdict.checks)
    if not (
        (has_misfit or result.checked) and result.laplace_fit and (picture := causes(result.laplace_fit))
    ):
        return ""
    return (
        "<p>A line that leaves its grey band shows a fault. A force is what its equation lacks: a step at zero "
        "velocity is dry friction, and a bend is a missing power. A peak in a spectrum is a hum or a random "
        "force, and a rise to the left is a drift.</p>"
        + _image(picture.png(), "The unexplained force, the errors' spectrum, and each parameter")
    )


def _how_to_repeat(result: Result) -> str:
    """The section that gives the study as TOML, and the versions of the software."""
    versions = result.stored.facts.get("versions") or software()
    listed = ", ".join(f"{name} {version}" for name, version in versions.items())
    return (
        "<p>Save this study as <code>study.toml</code> beside the data, and run "
        "<code>bayesid run study.toml --out run</code>. The draws do not depend on the number of processes.</p>"
        f"<pre>{escape(to_toml(result.study.settings))}</pre><p>Made with {escape(listed)}.</p>"
    )
