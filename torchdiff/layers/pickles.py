"""Migrates layers that an earlier release pickled."""

import inspect
from collections.abc import Iterable
from typing import Any

from torchdiff.core.former_names import renamed
from torchdiff.layers.state_dicts import MEANING, note_meaning, settings_of
from torchdiff.measure.noise.conditioning import COEFFICIENT_COUNTS


def bring_up_to_date(layer: Any, optional: Iterable[str]) -> None:
    """Migrate an unpickled layer in place. Options in `optional` become None if it lacks them."""
    _rename_options(layer)
    _add_missing_options(layer, optional)
    if MEANING not in layer._buffers:  # the first release had none
        note_meaning(layer)


def _rename_options(layer: Any) -> None:
    """Give renamed options their present names, also in the other preset versions it carries."""
    state, names = vars(layer), layer._former_names
    state["learn"] = tuple(names.get(name, name) for name in layer.learn)
    for settings in (state, state.get("_other_version"), *state.get("_versions", {}).values()):
        for table in ("_options", "_ranges") if settings else ():
            settings[table] = renamed(settings[table], names)


def _add_missing_options(layer: Any, optional: Iterable[str]) -> None:
    """Migrate pickles of release fecc928, which omit options that are None.

    They also hold one other version of mri-fast, in place of a table of all versions.
    """
    state, ours = (
        vars(layer),
        (k for k in type(layer).__mro__ if k.__module__.startswith("torchdiff.")),
    )
    accepted = inspect.signature(next(ours)).parameters
    unset = dict.fromkeys(name for name in optional if name in accepted)
    layer._options = layer._options | unset | layer._options
    if (other := state.pop("_other_version", None)) is not None:
        own = 0 if layer.threshold_coefficients is None else len(layer.threshold_coefficients)
        other["_options"] = other["_options"] | unset | other["_options"]
        layer._versions = {own: settings_of(layer), COEFFICIENT_COUNTS[0] - own: other}
    if state.pop("_coupling_is_open", False):
        layer._default_coupling = state["_was_coupled"]
