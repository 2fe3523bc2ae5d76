"""The candidates that are no terms: kinds of noise, lags and starts.

They have no score at a point where they vanish, so each is tried where the innovations show what it would mend.
"""

import math
from collections.abc import Iterator

import sympy

from bayesid.criticism.candidates import (
    SCALES,
    Candidate,
    Edit,
    Key,
    call_of,
    on_argument,
    plus,
    renaming,
    setting,
)
from bayesid.criticism.motion import Motion
from bayesid.criticism.policy import RESIDUALS, SELECTION
from bayesid.criticism.residuals import Departure, departures
from bayesid.criticism.stability import instabilities
from bayesid.data.inputs import without_gaps
from bayesid.data.wiener import periodic_share, precision_weighted
from bayesid.model.initial import STATIONARY

# The odds against a candidate that fits almost as well as a plainer one does, wherever that is the truth.
LAST_RESORT = 50
KINDS_OF_NOISE = 8  # that may be tried for each column, for the count of the candidates


def remedies(motion: Motion) -> list[Candidate]:
    """The candidates that the fit's departures from white noise, and its unstable parameters, call for."""
    fit, found = motion.fit, list[Candidate]()
    shown = sorted(departures(fit.study, fit.forecasts), key=lambda one: one.p_value)
    for departure in shown:
        if departure.column in list(dict.fromkeys(one.column for one in shown))[: SELECTION.most_places]:
            found += _for_a_departure(motion, departure)
    for unstable in instabilities(fit)[: SELECTION.most_places]:
        found += _ageing(motion, unstable.name)
    return list({one.words: one for one in reversed(found)}.values())[::-1]


def _for_a_departure(motion: Motion, departure: Departure) -> Iterator[Candidate]:
    kind, column = departure.kind, departure.column
    if kind in ("pattern", "trend", "scale"):
        yield from _random_forces(motion)
    if kind in ("pattern", "trend") and column in motion.sensors:
        yield from _sensor_processes(motion, column)
    if kind in ("pattern", "input"):
        yield from _noisy_inputs(motion)
        yield from _hidden_states(motion)
    if kind == "line":
        yield from _sinusoids(motion, departure)
    if kind in ("scale", "tails"):
        yield from _other_laws(motion, column, kind)
    if kind == "start":
        yield from starts(motion)


def _between(low: float, high: float) -> str:
    return f"loguniform({low:.2g}, {max(high, 10 * low):.2g})"


def _up_to(size: float, decades: int = 3) -> str:
    return _between(size / 10**decades, size)


def _random_forces(motion: Motion) -> Iterator[Candidate]:
    """A white and a coloured random force, in each equation if there are few, and otherwise in all at once."""
    model, settings = motion.model, motion.settings
    states = [x for x in motion.states if x not in motion.velocities and motion.of(x).std()]
    groups = [[x] for x in states] if len(states) <= SELECTION.most_places else []
    for group in [*groups, *[states] * (len(states) > 1)]:
        quiet = [x for x in group if not any(model.diffusion[model.state_index(x)])]
        if not quiet or (settings.next and any(call_of(settings.next[x])[0] for x in quiet)):
            continue
        name, sds = motion.name(*quiet[:1] * (len(quiet) == 1), "noise"), [motion.of(x).std() for x in quiet]
        edits: list[tuple[Key, Edit]] = []
        for x, sd in zip(quiet, sds, strict=True):
            text = name if len(quiet) == 1 else f"{sd / sds[0]:.2g}*{name}"
            if settings.next:
                edits.append((("next", x), ("normal({}, " + text + ")").format))
            else:
                edits.append((("diffusion", x), setting(text)))
        largest = sds[0] / (1.0 if settings.next else math.sqrt(motion.gap))
        yield Candidate(f"a random force on {', '.join(quiet)}", edits, {name: _up_to(3 * largest, 5)})
    for equation in motion.equations[: SELECTION.most_places]:
        size, tau = (motion.name(equation.state, end) for end in ("size", "tau"))
        priors = {size: _up_to(equation.size, 5), tau: _between(motion.shortest, motion.duration)}
        edits = [(equation.key, plus(f"+ coloured({size}, {tau})"))]
        yield Candidate(f"a coloured random force on {equation.state}", edits, priors)


def _hidden_states(motion: Motion) -> Iterator[Candidate]:
    """A state that relaxes towards another and pulls it back: a wall's heat, a second compartment, or creep."""
    displacements = {velocity: state for state, velocity in motion.velocities.items()}
    for equation in motion.equations[: SELECTION.most_places * (not motion.settings.next)]:
        x = displacements.get(equation.state, equation.state)
        if spread := float(motion.of(x).std()):
            hidden, pull, lag = (motion.name(x, end) for end in ("hidden", "pull", "relaxation"))
            edits = [(equation.key, plus(f"- {pull}*({x} - {hidden})")), *_follower(motion, hidden, x, lag)]
            priors = {
                pull: _up_to(100 * equation.size / spread, 5),
                lag: _between(motion.shortest, motion.duration),
            }
            yield Candidate(f"a hidden state that exchanges with {x}", edits, priors)


def _sensor_processes(motion: Motion, column: str) -> Iterator[Candidate]:
    key, error = ("observe", column), motion.error(column)
    size, tau, wander = (motion.name(column, end) for end in ("size", "tau", "wander"))
    priors = {size: _between(error / 30, 30 * error), tau: _between(motion.shortest, motion.duration)}
    yield Candidate(f"coloured errors in '{column}'", [(key, plus(f"+ coloured({size}, {tau})"))], priors)
    # Where both are lacking, a run would make a slow coloured error stand in for the offset, and forecast it to fade.
    mean, reach = motion.name(column, "mean"), max(float(motion.of(motion.sensors[column]).std()), error)
    yield Candidate(
        f"coloured errors about an offset in '{column}'",
        [(key, plus(f"+ {mean} + coloured({size}, {tau})"))],
        priors | {mean: f"normal(0, {reach:.2g})"},
        starts={mean: 0.0},
        odds=LAST_RESORT,
    )
    priors = {wander: _between(error / 100 / math.sqrt(motion.duration), 3 * error / math.sqrt(motion.gap))}
    yield Candidate(f"a drifting zero in '{column}'", [(key, plus(f"+ drifting({wander})"))], priors)


def _sinusoids(motion: Motion, line: Departure) -> Iterator[Candidate]:
    """A sinusoid in the sensor, or as a force. Its phase counts from the middle, where its frequency leaves it be."""
    frequency, begin, end = (line.figures[key] for key in ("frequency", "begin", "end"))
    places = [(equation.key, equation.state, equation.size, "force on {}") for equation in motion.equations]
    places = places[: SELECTION.most_places]
    if (column := line.column) in motion.sensors:
        places.insert(0, (("observe", column), column, 3 * motion.error(column), "error in '{}'"))
    digits = max(3, 2 + math.ceil(math.log10(max(frequency, 1e-300) * (end - begin) + 1)))
    for key, place, size, words in places:
        sine, cosine, omega = (motion.name(place, part) for part in ("sin", "cos", "omega"))
        phase = f"{omega}*(t - {(begin + end) / 2:.6g})".replace("- -", "+ ")
        priors = dict.fromkeys((sine, cosine), f"normal(0, {size:.2g})")
        priors[omega] = f"normal({frequency:.{digits}g}, {1 / (end - begin):.2g})"
        yield Candidate(
            f"a periodic {words.format(place)} (period {2 * math.pi / frequency:.4g})",
            [(key, plus(f"+ {sine}*sin({phase}) + {cosine}*cos({phase})"))],
            priors,
            starts={sine: size / 1000, cosine: size / 1000, omega: frequency},
            odds=int(line.figures["rows"]),
        )


def _other_laws(motion: Motion, column: str, kind: str) -> Iterator[Candidate]:
    """Heavier tails, counts that scatter more, and an unknown level for noise that the study takes as known."""
    key, law = ("observe", column), motion.model.observations[column]
    family = call_of(motion.fit.study.settings.model.observe[column])[0]

    def rewritten(template: str) -> list[tuple[Key, Edit]]:
        return [
            (key, lambda text: template.format(**call_of(text)[1]) if call_of(text)[0] == family else None)
        ]

    if family == "normal" and kind == "tails":
        name = motion.name(column, "df")
        edits = rewritten(f"student_t({name}, {{mean}}, {{sd}})")
        yield Candidate(f"outliers in '{column}'", edits, {name: "lognormal(1.4, 0.8)"})
    if family == "poisson":
        name = motion.name(column, "size")
        edits = rewritten(f"negative_binomial({{rate}}, {name})")
        yield Candidate(f"more scatter in the counts '{column}'", edits, {name: "lognormal(2, 2)"})
    unknown = map(sympy.Symbol, motion.fit.study.parameters.alone.unknown)
    if kind == "scale" and law.family.gaussian and not law.arguments[1].has(*unknown):
        name = motion.name(column, "factor")
        edits = [(key, lambda text: on_argument(text, SCALES, lambda sd: f"{name}*({sd})"))]
        yield Candidate(f"another noise level in '{column}'", edits, {name: "lognormal(0, 2)"})


def _noisy_inputs(motion: Motion) -> Iterator[Candidate]:
    """Noise in each input that drives the motion. It is no stronger than the column's spectrum where that is low."""
    record = max(motion.study.records, key=lambda one: len(one.time))
    for symbol, source in motion.study.model.measured.items():
        if (
            symbol.name in motion.settings.inputs
            and symbol not in motion.model.row_inputs
            and not source.noise
        ):
            weighted = precision_weighted(without_gaps(record.columns[source.column]))
            if (
                weighted.any()
                and periodic_share(without_gaps(record.columns[source.column])) < RESIDUALS.periodic
            ):
                name, largest = motion.name(symbol.name, "noise"), 1.5 / float(weighted.std())
                edits = [(("inputs", symbol.name, "noise"), setting(name))]
                yield Candidate(
                    f"noise in the input {symbol}", edits, {name: _up_to(largest, 1)}, odds=LAST_RESORT
                )


def _ageing(motion: Motion, parameter: str) -> Iterator[Candidate]:
    """A random walk in one of the study's own parameters of the motion."""
    model, fit = motion.study.model, motion.fit
    is_free = parameter in motion.study.parameters.unknown and sympy.Tuple(*model.drift).has(
        sympy.Symbol(parameter)
    )
    if is_free and not sympy.Tuple(*model.initial_formulas, *sympy.flatten(model.diffusion)).has(
        sympy.Symbol(parameter)
    ):
        now, ageing = motion.name(parameter, "now"), motion.name(parameter, "ageing")
        if edits := motion.renamed(parameter, now):
            edits.append((("define", now), setting(f"{parameter} + drifting({ageing})")))
            least = fit.estimates[parameter][1] / math.sqrt(motion.duration)
            yield Candidate(
                f"a drift of {parameter} in time",
                edits,
                {ageing: _between(least, 1000 * least)},
                odds=LAST_RESORT,
            )


def starts(motion: Motion) -> list[Candidate]:
    """Under process noise, a stationary start and a vague one. Without it, unknown initial values cost less."""
    if motion.model.deterministic or motion.model.stationary:
        return []

    def initial(texts: dict[str, str]) -> list[tuple[Key, Edit]]:
        return [(("initial", state), setting(text)) for state, text in texts.items()]

    paths = {state: motion.of(state) for state in motion.states}
    vague = {x: f"normal({path.mean():.3g}, {2 * path.std():.2g})" for x, path in paths.items() if path.std()}
    stationary = initial(dict.fromkeys(motion.states, STATIONARY))
    return [Candidate("a stationary start", stationary, {}), Candidate("a vague start", initial(vague), {})]


def sensor_lags(motion: Motion, column: str, state: str) -> list[Candidate]:
    """A sensor that follows a state with a time constant, and without process noise one that is delayed."""
    key, lagged, lag = ("observe", column), motion.name(state, "sensed"), motion.name(column, "time")
    prior = {lag: _between(motion.shortest / 2, motion.duration / 10)}
    edits = [(key, renaming(state, lagged)), *_follower(motion, lagged, state, lag)]
    found = [Candidate(f"a time constant in the sensor of '{column}'", edits, prior)]
    if motion.model.deterministic:
        edits = [(key, renaming(state, f"delay({state}, {lag})"))]
        found.append(Candidate(f"a delay in the sensor of '{column}'", edits, prior))
    return found


def input_lags(motion: Motion, source: str) -> list[Candidate]:
    """An input that acts after a delay, one that acts with a time constant, and others between its rows."""
    lagged, lag, longest = motion.name(source, "acting"), motion.name(source, "lag"), motion.duration / 10
    delayed = motion.renamed(source, f"delay({source}, {lag})")
    following = [*motion.renamed(source, lagged), *_follower(motion, lagged, source, lag)]
    return [
        Candidate(f"a delay in the input {source}", delayed, {lag: _between(motion.gap / 20, longest)}),
        Candidate(
            f"a time constant in the input {source}", following, {lag: _between(motion.shortest / 2, longest)}
        ),
        *(
            Candidate(
                f'between = "{kind}" in the input {source}',
                [(("inputs", source, "between"), setting(kind))],
                {},
            )
            for kind in ("hold", "since", "cubic")
            if kind != motion.model.measured[sympy.Symbol(source)].between
        ),
    ]


def _follower(motion: Motion, name: str, target: str, lag: str) -> list[tuple[Key, Edit]]:
    """The edits that add a state which follows a state or a measured input with a first-order lag, and starts there."""
    initial = motion.settings.initial
    if source := motion.model.measured.get(sympy.Symbol(target)):
        first: object = float(f"{motion.study.records[0].columns[source.column][0]:.6g}")
    else:
        first = initial.get(target, 0.0) if isinstance(initial, dict) else STATIONARY
    return [(("drift", name), setting(f"({target} - {name}) / {lag}")), (("initial", name), setting(first))]
