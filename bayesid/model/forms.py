"""The form in which a study's model is built: a formula for each state, or stencils that loop over many.

A formula for each state allows all the notation, every filter, and a search of the whole prior. So a model with
indices is written out in that way while it is small, and also if it uses something that needs that.
"""

from dataclasses import dataclass, replace
from pathlib import Path

from bayesid.core.errors import InputError
from bayesid.core.settings import FilterKeys, Settings
from bayesid.model.build import STATE_LIMITS, build_model
from bayesid.model.equations import Model
from bayesid.model.indexed_tables import IndexedTables, Measured
from bayesid.model.indices import split_key
from bayesid.model.parameters import Parameters
from bayesid.model.program_building import model_over_a_program
from bayesid.model.stencil_building import NeedsFewStates, build_stencil_model

LOCAL_FILTER = "local-enkf"


@dataclass(frozen=True)
class FormPolicy:
    """The numbers of states at which a model with indices changes its form."""

    few: int = 12  # up to which a particle filter may still follow a nonlinear model
    few_if_exact: int = (
        40  # the same for a model that is linear or has no noise, whose whole search is still quick
    )
    with_kalman_filter: int = 1100  # beyond which its covariance takes seconds and hundreds of megabytes


FORMS = FormPolicy()


def model_of(settings: Settings, parameters: Parameters, folder: Path, measured: Measured) -> Model:
    """A study's model. `measured` tells which cells of its observed fields the data have."""
    given, keys = settings.model, settings.filter
    if given.program or given.fmu or settings.sampler.budget:
        return model_over_a_program(settings, parameters, folder)
    is_local = keys.kind == LOCAL_FILTER or bool(keys.radius or keys.inflation or keys.blocks)
    has_positions = bool(given.python and given.python.positions is not None)
    if not (given.indices or is_local or has_positions or any(split_key(key)[1] for key in given.drift)):
        return build_model(given, parameters, folder)
    if keys.kind not in ("auto", LOCAL_FILTER) and is_local:
        raise InputError(
            f'filter.radius, inflation and blocks are for filter.kind = "{LOCAL_FILTER}"; remove them'
        )
    tables = IndexedTables(given, parameters, measured)
    most = STATE_LIMITS.with_code if given.code else STATE_LIMITS.with_formulas
    may_write_out = tables.size <= most and not is_local
    if not (may_write_out and (keys.is_named or (tables.size <= FORMS.few and not has_positions))):
        try:
            model = _in_loops(tables, keys, folder, is_local)
        except NeedsFewStates as error:
            if not may_write_out:
                why = (
                    "the local filter cannot take"
                    if is_local
                    else f"a model of over {most} states cannot have"
                )
                raise InputError(f"{why} {error}; write the model without it, or with fewer states") from None
        else:
            has_exact_filter = model.linear_gaussian or (model.deterministic and not model.code)
            if not (may_write_out and has_exact_filter and tables.size <= FORMS.few_if_exact):
                return model
    return replace(build_model(tables.written_out(), parameters, folder), fields=tables.fields)


def _in_loops(tables: IndexedTables, keys: FilterKeys, folder: Path, is_local: bool) -> Model:
    """The model as stencils. It has the Kalman filter if that can be, unless the study asks for the local one."""
    if tables.parameters.own or tables.parameters.optional:
        raise NeedsFewStates("an unknown that is optional, or that each record has for itself")
    model, is_small = build_stencil_model(tables, folder), tables.size <= FORMS.with_kalman_filter
    is_exact = model.linear_gaussian and is_small and not (is_local or tables.settings.steps_are_model)
    if keys.kind not in ("auto", LOCAL_FILTER) and not (is_exact and keys.kind == "ekf"):
        raise NeedsFewStates(f'filter.kind = "{keys.kind}"')
    return replace(model, has_kalman_filter=is_exact)
