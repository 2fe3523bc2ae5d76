"""The provisional estimate: what the search knows so far, for a user who is waiting or whose time is up.

It is a sample of the population that has taken in most of the record. It lives in the journal, so `summary` finds it
in the checkpoints. Nothing is decided by it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.journal import Journal
from bayesid.core.tables import rounded
from bayesid.inference.search.population import Population
from bayesid.model.parameters import Parameters
from bayesid.samplers.walkers import log_density

ENTRY = "provisional estimate"  # in the journal
MOST_POINTS, MOST_LISTED = 256, 12  # that are kept; unknowns in a message


@dataclass(frozen=True)
class Provisional:
    """Positions from the posterior given the first `share` of the rows. The first has the highest density."""

    positions: Array
    share: float

    @classmethod
    def of(cls, entries: Mapping[str, Any]) -> "Provisional | None":
        """The estimate in a journal's entries, if they have one."""
        return cls(**entries[ENTRY]) if ENTRY in entries else None

    @property
    def basis(self) -> str:
        """What it rests on, in words."""
        if self.share == 1:
            return "the search so far"
        return f"the first {self.share:.0%} of the rows" if self.share >= 0.01 else "the first few rows"

    def describe(self, parameters: Parameters) -> str:
        """Each unknown's mean and sd, in a sentence."""
        listed = [
            f"{name} = {rounded(values.mean(), values.std())} ± {values.std():.2g}"
            for name, values in parameters.by_name(self.positions).items()
        ]
        more = ", …" * (len(listed) > MOST_LISTED)
        return f"Provisional estimate, from {self.basis}: {', '.join(listed[:MOST_LISTED])}{more}"


def note_provisional(journal: Journal, populations: Sequence[Population]) -> None:
    """Put the leading population in the journal as the estimate, unless the one there has seen more of the record."""
    if not (alive := [one for one in populations if one.rows_in and not one.extinct]):
        return
    leader = max(alive, key=lambda one: (one.rows_in, one.log_evidence))
    share, earlier = leader.rows_in / leader.levels[-1], Provisional.of(journal.entries)
    if earlier is None or share >= earlier.share:
        walkers = leader.walkers
        kept = np.concatenate(
            [walkers[[log_density(walkers).argmax()]], walkers[:: -(-len(walkers) // MOST_POINTS)]]
        )
        journal.announce(ENTRY, {"positions": kept["position"], "share": float(share)})
