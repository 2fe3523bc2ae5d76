"""A spec: the plain value that names one approximation of a study's likelihood."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bayesid.core.arrays import Array
from bayesid.core.registry import registered_filter
from bayesid.core.stored import from_stored_names, to_stored_names
from bayesid.likelihood.emulator import ResponseEmulator
from bayesid.model.equations import Model
from bayesid.model.parameters import Parameters
from bayesid.model.stepping import Stepping
from bayesid.samplers.surface import ResponseSurface

_STORED_NAMES = {"filter_kind": "kind", "quadrature": "care"}
# The words in `Spec.key`. Unfinished runs have them in their journals, so they never change.
_KEYS = {
    "trajectory": "the exact likelihood of a model without noise",
    "ekf": "the EKF",
    "ukf": "the UKF",
    "enkf": "the EnKF",
    "pf": "the particle filter",
    "guided": "the guided particle filter",
}


# These are stored only where they are in use.
_LATER_FIELDS = ("radius", "inflation", "blocks", "frozen_seed", "emulator", "response_emulator")


class Emulator(NamedTuple):
    """A response surface of the log-likelihood, over the unknowns' own values or over their positions."""

    surface: ResponseSurface
    of_values: bool
    error: float = math.inf  # its RMS error at points that it was not fitted to

    def __call__(self, parameters: Parameters, values: Array) -> Array:
        return self.surface.as_log_density(values if self.of_values else parameters.positions(values))


@dataclass(frozen=True)
class Spec:
    """All that decides a likelihood, given the study. `interface.build` turns it into one.

    It can be made finer along four axes: the filter, its members, the steps, and the quadrature.
    """

    filter_kind: str  # a name in `core/registry.py`, or "auto" in a run that has not yet chosen
    members: int = 0  # none if the filter has no ensemble, or if their number is yet to be chosen
    stepping: Stepping | None = None  # the scheme and the first steps; if none, the builder chooses them
    halvings: int = 0  # of those steps
    automatic_steps: bool = False  # they stand in for a scheme and a step that the study gives
    quadrature: int = 0  # its level, in the integral over each record's own unknowns
    # The further keys of [filter].
    likelihood: str = "gaussian"
    increments: str = "auto"
    sampling: str = "random"
    resampling: str = "systematic"
    threshold: float = 0.5
    # Those of the local filter. Zero leaves one to be chosen.
    radius: float = 0.0
    inflation: float = 0.0
    blocks: int = 0
    # If not zero, every estimate uses this seed. With such common random numbers it is a smooth function.
    frozen_seed: int = 0
    emulator: "Emulator | None" = None  # that stands in for the filter, where only the total is asked for
    response_emulator: ResponseEmulator | None = None  # that stands in for the runs of a program

    def but(self, **changes: Any) -> "Spec":
        """A copy with some fields changed."""
        return replace(self, **changes)

    def with_steps_of(self, other: "Spec") -> "Spec":
        """This filter, with the other's steps and quadrature, and any emulator of its responses."""
        names = "stepping", "halvings", "automatic_steps", "quadrature", "response_emulator"
        return self.but(**{name: getattr(other, name) for name in names})

    def has_filter_of(self, other: "Spec") -> bool:
        """Whether the two have the same filter, whatever their members and steps."""
        return self.filter_kind == other.filter_kind

    @property
    def filter_class(self) -> Any:
        """The subclass of `Filter`."""
        return registered_filter(self.filter_kind)

    @property
    def is_noisy(self) -> bool:
        """Whether the value is a Monte Carlo estimate, whose noise falls as the members grow."""
        return self.has_members and not self.frozen_seed

    @property
    def has_members(self) -> bool:
        """Whether the filter is an ensemble whose size can be chosen."""
        return self.filter_kind == "auto" or bool(self.filter_class.is_noisy)

    @property
    def is_unbiased(self) -> bool:
        """Whether, for any model, the estimate's mean is the true likelihood of these steps."""
        return bool(self.filter_class.is_unbiased)

    @property
    def has_row_terms(self) -> bool:
        """Whether the filter forecasts each row from the earlier ones alone, so that each row's term has a meaning."""
        return bool(self.filter_class.has_row_terms)

    def describe(self) -> str:
        """The filter in words, for messages. Nothing depends on them."""
        if self.response_emulator:
            filtered = f" and {self.but(response_emulator=None).describe()}" * (
                self.filter_kind != "trajectory"
            )
            return f"an emulator of the solver{filtered}"
        increments = " and two-point increments" * (self.increments == "two-point")
        local = f", radius {self.radius:.3g}" * bool(self.radius) + f" and inflation {self.inflation:g}" * (
            self.inflation > 1
        )
        members = f" with {self.members} members{increments}{local}" * self.has_members
        return "a response surface of " * bool(self.emulator) + f"the {self.filter_class.title}{members}"

    @property
    def key(self) -> str:
        """The name by which this likelihood's random streams and its entries in a journal go."""
        return (
            _KEYS.get(self.filter_kind, self.filter_kind)
            + f" with {self.members} members" * self.has_members
            + f", radius {self.radius!r}, inflation {self.inflation!r}" * bool(self.radius)
            + ", frozen" * bool(self.frozen_seed)
            + ", emulated" * bool(self.emulator)
            + (f", over the emulator {self.response_emulator.digest}" if self.response_emulator else "")
            + " and two-point increments" * (self.increments == "two-point")
            + f", halved {self.halvings} times" * bool(self.halvings)
            + ", automatic" * self.automatic_steps
            + f", care {self.quadrature}" * bool(self.quadrature)
        )

    def facts(self) -> dict[str, Any]:
        """The filter for a summary's JSON, with only the keys that it has a use for."""
        tree = self.but(response_emulator=None).to_tree()
        keys = ("kind", "members", "increments") if self.members or self.is_noisy else ("kind",)
        facts = {key: tree[key] for key in (*keys, "radius", "inflation") if key in tree}
        facts |= (
            {"response_surface": {"degree": self.emulator.surface.degree, "error": self.emulator.error}}
            if self.emulator
            else {}
        )
        return {**facts, "kind": "pf", "guided": True} if self.filter_kind == "guided" else facts

    def to_tree(self) -> dict[str, Any]:
        """The stored form. It leaves `stepping` to the plan, and has a trajectory as one particle."""
        tree = {name: value for name, value in vars(self).items() if name != "stepping"}
        tree = {name: value for name, value in tree.items() if value or name not in _LATER_FIELDS}
        if self.emulator:
            tree["emulator"] = {
                **self.emulator.surface.to_tree(),
                "of_values": self.emulator.of_values,
                "error": self.emulator.error,
            }
        if self.response_emulator:
            tree["response_emulator"] = self.response_emulator.to_tree()
        tree["filter_kind"] = "pf" if self.filter_kind == "trajectory" else self.filter_kind
        return to_stored_names({**tree, "members": self.members or "auto"}, _STORED_NAMES)

    @classmethod
    def from_tree(cls, tree: dict[str, Any], stepping: Stepping | None = None) -> "Spec":
        """From the stored form, or from the keys of [filter]."""
        fields = from_stored_names({key: x for key, x in tree.items() if x is not None}, _STORED_NAMES)
        if emulator := fields.get("emulator"):
            fields["emulator"] = Emulator(
                ResponseSurface.from_tree(emulator), emulator["of_values"], emulator["error"]
            )
        if emulator := fields.get("response_emulator"):
            fields["response_emulator"] = ResponseEmulator.from_tree(emulator)
        fields["members"] = 0 if fields["members"] == "auto" else fields["members"]
        fields["filter_kind"] = "trajectory" if fields["members"] == 1 else fields["filter_kind"]
        return cls(**fields, stepping=stepping and replace(stepping, halvings=0))


TRAJECTORY = Spec("trajectory", members=1, increments="gaussian")


def surrogate_for(model: Model, spec: Spec) -> Spec:
    """The cheapest likelihood without noise, over the steps of `spec`. It takes any observation for a Gaussian.

    A model of many states has none but its own filter, with frozen noise.
    """
    if model.is_large:
        return spec.but(frozen_seed=1) if spec.is_noisy else spec
    return (TRAJECTORY if model.deterministic else Spec("ekf")).with_steps_of(spec)
