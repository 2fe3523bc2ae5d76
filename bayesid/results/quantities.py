"""All that a posterior has draws of, by name: shared unknowns, derived quantities, and each record's own of both."""

from dataclasses import dataclass, field

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.loading import labels_of
from bayesid.study import Study


@dataclass(frozen=True)
class Names:
    """The names of a posterior's quantities, by kind. They are stored with it, so no study is needed to read it."""

    shared: list[str]
    optional: list[str] = field(default_factory=list)  # among the shared
    own: list[str] = field(default_factory=list)
    derived: list[str] = field(default_factory=list)
    own_derived: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # of the records, if they have anything of their own

    @classmethod
    def of(cls, study: Study) -> "Names":
        parameters, derived = study.parameters, study.derived
        lists = parameters.unknown, parameters.optional, parameters.own, derived.shared, derived.own
        return cls(*map(list, lists), labels=labels_of(study.records) if parameters.own else [])  # type: ignore[misc]

    def for_each(self, name: str) -> list[str]:
        """The names under which each record has its own value of a quantity, such as `k[3]`."""
        return [f"{name}[{label}]" for label in self.labels]

    @property
    def unknown(self) -> list[str]:
        """Every unknown's name: the shared ones, and then each record's own."""
        return [*self.shared, *(one for name in self.own for one in self.for_each(name))]


def quantities(study: Study, shared: Array, own: Array | None) -> dict[str, Array]:
    """The values of every unknown and derived quantity, by name.

    `shared` is … × unknowns, and `own` is … × records × their unknowns. Without `own`, only shared ones are given.
    """
    names = Names.of(study)
    found = dict(zip(names.shared, np.moveaxis(shared, -1, 0), strict=True)) | study.derived.of(
        names.derived, shared
    )
    if own is not None:
        records = [
            dict(zip(names.own, np.moveaxis(values, -1, 0), strict=True))
            | study.derived.of(names.own_derived, np.concatenate([shared, values], axis=-1))
            for values in np.moveaxis(own, -2, 0)
        ]
        for name in (*names.own, *names.own_derived):
            found |= {full: record[name] for full, record in zip(names.for_each(name), records, strict=True)}
    return {name: np.ascontiguousarray(values) for name, values in found.items()}
