"""The source of a step by the adaptive integrator.

That is the model's two functions for it, `rates` and `apply_events`, and the step that calls it.
"""

import sympy

from bayesid.compiler.lanes import NARROW
from bayesid.compiler.linking import define, link
from bayesid.compiler.program import Level
from bayesid.compiler.values import FLOAT, INT
from bayesid.integrate.adaptive import history, solver
from bayesid.integrate.adaptive.methods import METHODS
from bayesid.integrate.kernels.translation import STEP, Translation, function, read, write
from bayesid.integrate.layout import BUFFER, STIFF, TOLERANCE, just_before, layout
from bayesid.integrate.resets import closing_resets, event_reset, opening_resets
from bayesid.model.equations import Model
from bayesid.model.notation.functions import TINY, either, fabs, maximum, root
from bayesid.model.notation.printing import to_source
from bayesid.model.switches import JUMPS, on_side, peaks, switch_of, switches

LANES = FLOAT.lanes(NARROW).pointer


def guards_of(model: Model) -> tuple[list[sympy.Expr], list[sympy.Expr], list[sympy.Expr]]:
    """The model's three lists of guards: the drift's jumps, its corners and pulses, and the events' conditions."""
    drift = [rate.xreplace(model.signals) for rate in model.drift]
    moving = {*model.states, *model.signals.values()}
    jumps = [switch for switch in switches(drift, JUMPS) if switch.free_symbols & moving]
    corners = [
        s
        for s in dict.fromkeys([*switches(drift), *peaks(drift)])
        if s.free_symbols & moving and s not in jumps
    ]
    return (
        jumps,
        corners,
        [sympy.S(event.condition).xreplace(model.signals) for event in model.conditional_events],
    )


def memory(model: Model) -> int:
    """The lanes after the parameters that the integrator keeps from one step to the next."""
    return solver.memory_size(len(model.states), sum(map(len, guards_of(model))), len(model.history_delays))


class _AdaptiveTranslation(Translation):
    """A translation whose formulas can be evaluated at any moment within a step.

    `elapsed` is the time within the step, `now` has the signals at that time, and `trends` their time
    derivatives. `held` has what follows from the state as the step begins, and then stays as it is.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model, stepping=True)
        self.jumps, self.corners, self.conditions = guards_of(model)
        (self.elapsed,) = self.declare("elapsed", 1, Level.MEMBER)
        self.sides = self.declare("side", len(self.jumps), Level.MEMBER)
        self.flags = self.declare("flag", len(self.conditions), Level.MEMBER)
        self.peaks = self.declare("peak", len(model.states), Level.MEMBER)
        self.delayed_derivatives = self.declare("late", len(model.history_delays), Level.MEMBER)
        self.opened = self.after_resets(opening_resets(model), self.states)
        self.held: dict[sympy.Symbol, sympy.Expr] = {}
        share, count = self.compute(self.elapsed / self.h), len(model.signals)
        coefficients = [
            self.terms[index::count][: degree + 1] for index, degree in enumerate(layout(model).degrees)
        ]
        self.now = [self.compute(sum(c * share**k for k, c in enumerate(own))) for own in coefficients]
        self.trends = [
            sum(k * c / self.h * share ** (k - 1) for k, c in enumerate(own)) for own in coefficients
        ]

    def at_point(self, formula: sympy.Expr) -> sympy.Expr:
        """Compute a formula at the integrator's present state and time."""
        return self.compute(self.translate_with(formula, self.now))

    def derivative(self) -> list[sympy.Expr]:
        """What `rates` writes: the states' rates, the guards, and the guards' rates by the chain rule."""
        model, guards = self.model, [*self.jumps, *self.corners, *self.conditions]
        drift = (rate.xreplace(model.signals) for rate in model.drift)
        pairs = zip(drift, self.forces(self.opened), strict=True)
        rates = [
            self.at_point(self._regularise_roots(self._freeze_jumps(rate)) + self._hold(force))
            for rate, force in pairs
        ]
        derivatives = (
            *rates[: len(rates) - len(self.delayed_derivatives)],
            *self.delayed_derivatives,
            *self.trends,
        )
        movers = list(zip((*model.states, *model.signals.values()), derivatives, strict=True))
        changes = [
            sympy.Add(
                *(self.at_point(guard.diff(mover)) * rate for mover, rate in movers if guard.has(mover))
            )
            for guard in guards
        ]
        return [*rates, *map(self.at_point, guards), *map(self.compute, changes)]

    def after_events(self) -> list[sympy.Expr]:
        """What `apply_events` writes: the state after the flagged events, clipped to its bounds."""
        model, state = self.model, self.states
        events = zip(model.conditional_events, self.flags, strict=True)
        for reset in (
            *(event_reset(model, event.changes, flag) for event, flag in events),
            *closing_resets(model),
        ):
            state = [self.compute(self.translate_with(value, self.now, state)) for value in reset]
        return state

    def _hold(self, value: sympy.Expr) -> sympy.Expr:
        """A symbol for a value that is computed as the step begins, and is constant over it."""
        if value == 0:
            return value
        (symbol,) = self.declare(f"held{len(self.held)}_", 1, Level.MEMBER)
        self.held[symbol] = self.compute(value)
        return symbol

    def _regularise_roots(self, formula: sympy.Expr) -> sympy.Expr:
        """The formula with each root made a straight line within the tolerance of its zero.

        No step could follow its derivative there.
        """
        model, softened = self.model, {}
        for call in sorted(formula.atoms(root), key=str):
            base, exponent = call.args
            if exponent < 1 and model.is_linear([base]):
                sizes = (
                    fabs(self.translate(base.diff(state))) * maximum(peak, fabs(x))
                    for state, x, peak in zip(model.states, self.states, self.peaks, strict=True)
                    if base.has(state)
                )
                edge = self.compute(self.names[TOLERANCE] * sum(sizes) + TINY)
                line = maximum(base, 0) * self._hold(root(edge, exponent) / edge)
                softened[call] = either(base - self._hold(edge), call, line)
        return formula.xreplace(softened)

    def _freeze_jumps(self, formula: sympy.Expr) -> sympy.Expr:
        """The formula with each jump held on the side that the integrator gives it."""
        frozen = {}
        for jump in formula.atoms(*JUMPS):
            if (switch := switch_of(jump)[0]) in self.jumps:
                side = self.sides[self.jumps.index(switch)]
                frozen[jump] = either(side + 2, on_side(jump, side), jump)  # NaN leaves it to the formula
        return formula.xreplace(frozen)


def step(model: Model) -> str:
    """The source of `step_once`, which applies the opening resets and then calls `solver.integrate`.

    Its memory lies after the parameters. It returns its effort, in attempts.
    """
    program, n, stepping = _AdaptiveTranslation(model), len(model.states), model.stepping
    derivative, after_events = program.derivative(), program.after_events()
    values = program.shared_with_members([*derivative, *after_events], Level.CALL)
    point = [
        *read([*program.delayed_derivatives, *values, *program.held], "values[{}]"),
        *read([*program.states, program.elapsed, *program.sides], "point[{}]"),
    ]
    rates = function(
        "def rates(point, values, derivative):",
        point,
        program.source(Level.MEMBER, derivative),
        _write_lanes(derivative, "derivative"),
    )
    apply_events = function(
        "def apply_events(point, values, flags):",
        point,
        read(program.flags, "flags[{}]"),
        program.source(Level.MEMBER, after_events),
        _write_lanes(after_events, "point"),
    )
    earlier = {model.signals[signal]: mark for signal, mark in just_before(model).items()}
    before = [program.compute(program.translate(guard.xreplace(earlier))) for guard in program.conditions]
    # Neither a bound nor an event may bring a lane back that is lost.
    opened = [
        program.compute(either(fabs(program.states[0]) - solver.LARGEST_STATE, x, new))
        for x, new in zip(program.states, program.opened, strict=True)
    ]
    values = [*[sympy.S.Zero] * len(program.delayed_derivatives), *values, *program.held.values()]
    delays = len(model.history_delays)
    lags = [program.compute(program.translate(lag)) for _, lag in model.history_delays]
    of_delays = [
        f"work[{number * history.WORKSPACE + place}] = spread({to_source(value)}, {NARROW})"
        for number, ((source, _), lag) in enumerate(zip(model.history_delays, lags, strict=True))
        for place, value in ((history.SOURCE, sympy.S(model.states.index(source))), (history.LAG, lag))
    ]
    counts = [len(program.jumps), len(program.jumps) + len(program.corners), (len(derivative) - n) // 2]
    method, catches_up = METHODS.index(str(stepping.scheme)), not model.deterministic
    integrate = solver.specialised(n, *counts, delays, method, catches_up)
    arguments = [
        f"state, values, offset(parameters, {len(model.parameters)}), work",
        *(f'linked("{link(define(source), [LANES] * 3)}")' for source in (rates, apply_events)),
        f"{program.h}, {program.names[TOLERANCE]}, {program.names[STIFF]}, {program.names.get(BUFFER, 0.0)}",
    ]
    name = link(integrate, [*[LANES] * 4, INT, INT, *[FLOAT] * 4])
    return function(
        STEP,
        [
            f"values = scratch_lanes({len(values)}, {NARROW})",
            f"work = scratch_lanes({solver.workspace_size(n, counts[2], delays)}, {NARROW})",
        ],
        program.constants(),
        program.shared(),
        read(program.states, "state[{}]"),
        read(program.noise, "noise[{}]"),
        read(program.peaks, f"parameters[{len(model.parameters) + solver.PEAKS} + {{}}]"),
        program.source(Level.MEMBER, [*values, *before, *opened]),
        _write_lanes(values, "values") + of_delays + _write_lanes(before, "work", delays * history.WORKSPACE),
        _write_lanes(opened, "state"),
        result=f'call(linked("{name}"), ({", ".join(arguments)}))',
    )


def _write_lanes(values: list[sympy.Expr], name: str, first: int = 0) -> list[str]:
    """Lines that store the values as lanes in the array `name`, from the index `first` on."""
    return write(values, f"{name}[{first} + {{}}] = spread({{}}, {NARROW})")
