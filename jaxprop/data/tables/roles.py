"""Settles the roles that depend on a table's other columns."""

import re
from itertools import pairwise

from jaxprop.data.quantities import quantities_mentioned
from jaxprop.data.tables.columns import AXES, BOUNDS, ERRORS, Column, compact_name
from jaxprop.errors import InputError

# The SED types of gamma-astro-data-formats, in order of preference where a table has several.
SED_TYPES = ("dnde", "e2dnde", "norm", "flux", "eflux")
_REFERENCES = ("ref_dnde", "ref_e2dnde", "ref_flux", "ref_eflux")
_ERROR_OF = r"^{0}[\W_]*(err|sta|sys|unc|sig|tot)|(err|error|sigma|unc)[\W_]*{0}$"
_OF_THE_FIT = re.compile(
    r"ref_.*|.*_(scan|scan_values|sensitivity)|stat_(null|max)|(npred|counts).*"
)


def sed_type(columns: list[Column], stated: str) -> str | None:
    """Which kind of flux points these are, if they follow gamma-astro-data-formats."""
    keys = {column.key for column in columns}
    if not stated and not keys & {"e_ref", "e_min"}:
        return None
    present = [kind for kind in SED_TYPES if kind in keys]
    present = present or [kind for kind in SED_TYPES if f"{kind}_ul" in keys]
    if "norm" in present and keys.isdisjoint(_REFERENCES):
        present.remove("norm")
    wanted = "norm" if stated.lower() == "likelihood" else stated.lower()
    return wanted if wanted in present else next(iter(present), None)


def as_flux_points(columns: list[Column], kind: str) -> list[Column]:
    keys = [column.key for column in columns]
    reference = next((key for key in _REFERENCES if key in keys and kind == "norm"), None)
    has_own_error = any(re.fullmatch(f"{kind}_err[np]?", key) for key in keys)

    def role_of(column: Column) -> str | None:
        key, stem = column.key, column.key.partition("_")[0]
        if key == reference:
            return "reference"
        if key in (kind, "ts", "sqrt_ts"):
            return "value" if key == kind else key
        # `stat` is gammapy's fit statistic, unless it is the only error that there is.
        is_statistic = key == "stat" and (has_own_error or "stat_null" in keys or "ts" in keys)
        # A column of another type stands in only where this type has none like it.
        is_spare = stem in SED_TYPES and stem != kind
        if is_spare and column.role != "value" and stem not in keys and stem != "norm":
            is_spare = key.replace(stem, kind) in keys or (has_own_error and column.role in ERRORS)
        return "skip" if is_statistic or is_spare or _OF_THE_FIT.fullmatch(key) else column.role

    return [column._replace(role=role_of(column)) for column in columns]


def with_one_value(columns: list[Column], quantity: str | None) -> list[Column]:
    """Of several value columns, the one for the `quantity`; of positrons, the secondary ones."""
    values = [column for column in columns if column.role == "value"]
    preferences = [
        lambda c: not c.key.startswith("phi"),  # beside a flux, that is the modulation potential
        lambda c: not re.search(r"^nb?[\W_]|num|event|count", c.key),
        lambda c: quantities_mentioned(c.key) == {quantity},
        lambda c: quantity == "positrons" and re.search(r"(?<![a-z])sec", c.key),
    ]
    for prefers in preferences:
        values = [column for column in values if prefers(column)] or values
    return [
        c._replace(role="skip") if c.role == "value" and c not in values else c for c in columns
    ]


def without_others_errors(columns: list[Column]) -> list[Column]:
    """An error belongs to the column whose whole name its own begins or ends with."""
    owners = [
        c for c in columns if c.role not in (*ERRORS, *BOUNDS) and len(compact_name(c.key)) > 1
    ]
    owners = [c for c in owners if not re.search("err|sys|stat|unc|sigma", c.key)]

    def is_anothers(error: Column) -> bool:
        named = [c for c in owners if re.search(_ERROR_OF.format(re.escape(c.key)), error.key)]
        return bool(named) and max(named, key=lambda c: len(c.key)).role != "value"

    return [c._replace(role="skip") if c.role in ERRORS and is_anothers(c) else c for c in columns]


def without_neighbours_errors(columns: list[Column]) -> list[Column]:
    """A bare "error" after another column is that one's, if the value is followed by its own."""
    roles = [column.role for column in columns]
    if not any(before == "value" and role in ERRORS for before, role in pairwise(roles)):
        return columns
    settled = columns[:1]
    for before, column in pairwise(columns):
        is_bare = re.fullmatch(r"err(or)?|sigma|unc(ertainty)?", column.key)
        is_anothers = is_bare and before.role not in ("value", *ERRORS)
        settled.append(column._replace(role=None) if is_anothers else column)
    return settled


def with_systematic_parts(columns: list[Column]) -> list[Column]:
    """Beside a statistical error, one that is named for its cause is a systematic one."""
    if not any(str(column.role).startswith("stat") for column in columns):
        return columns
    return [
        c._replace(role=c.role.replace("error", "syst"))
        if c.role in ERRORS and c.part and not c.is_total
        else c
        for c in columns
    ]


def check_roles(columns: list[Column], needs_errors: bool) -> None:
    """Refuse a set of columns that could be read in more than one way."""
    roles = [column.role for column in columns]
    for column in columns:
        if column.role == "ambiguous":
            raise InputError(
                f"cannot tell whether the column {column.name!r} is an error (error_low), the "
                "end of an interval (bound_low) or a limit (limit_value)"
            )
        may_repeat = column.role in (None, "skip") or str(column.role).startswith("sys")
        if not may_repeat and roles.count(column.role) > 1:
            raise InputError(
                f"cannot tell whether the column {column.name!r} is the one {column.role}"
            )
    for stem in ("e", "angle", "error", "stat", "syst", "bound"):
        if roles.count(f"{stem}_low") != roles.count(f"{stem}_high"):
            raise InputError(f"{stem}_low and {stem}_high must come together")
    kinds = {role.split("_")[0] for role in roles if role in (*ERRORS, *BOUNDS)}
    is_total = any(c.is_total for c in columns if str(c.role).startswith("error"))
    if kinds == {"error", "syst"} and not is_total:
        raise InputError("cannot tell whether the error beside the systematic one is stat or total")
    if not {"value", "limit_value"} & set(roles) or not set(roles) & set(AXES):
        raise InputError("found no energy or no flux column")
    if needs_errors and not kinds and not {"limit_value", "upper_limit"} & set(roles):
        raise InputError("found no error column")
