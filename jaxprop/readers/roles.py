"""Settles the columns' roles: which is the value, and which errors are its own."""

import re
from itertools import pairwise

from jaxprop.errors import InputError
from jaxprop.readers.columns import (
    ANGLES,
    AXES,
    BOUNDS,
    ENERGIES,
    ERRORS,
    FLUXES,
    NOT_MEASURED,
    OFFSETS,
    Column,
    compact_name,
    quantities_mentioned,
    whose_error,
)

# The SED types of gamma-astro-data-formats, in order of preference where a table has several.
SED_TYPES = ("dnde", "e2dnde", "norm", "flux", "eflux")
_REFERENCES = ("ref_dnde", "ref_e2dnde", "ref_flux", "ref_eflux")
_ERROR_OF = r"^{0}[\W_]*(err|sta|sys|unc|sig|tot)|(err|error|sigma|unc)[\W_]*{0}$"
_OF_THE_FIT = re.compile(
    r"ref_.*|.*_(scan|scan_values|sensitivity)|stat_(null|max)|(npred|counts).*"
)


def sed_type_of(columns: list[Column], stated: str) -> str | None:
    """Which kind of flux points these are, if they follow gamma-astro-data-formats."""
    keys = {column.key for column in columns}
    if not stated and not keys & {"e_ref", "e_min"}:
        return None
    present = [kind for kind in SED_TYPES if kind in keys]
    present = present or [kind for kind in SED_TYPES if f"{kind}_ul" in keys]
    if "norm" in present and keys.isdisjoint(_REFERENCES):
        present.remove("norm")
    # A profile is compared with the flux of its band.
    if "flux" in present and any(column.role in ANGLES for column in columns):
        return "flux"
    wanted = "norm" if stated.lower() == "likelihood" else stated.lower()
    return wanted if wanted in present else next(iter(present), None)


def as_flux_points(columns: list[Column], kind: str) -> list[Column]:
    keys = [column.key for column in columns]
    is_profile = any(column.role in ANGLES for column in columns)
    references = ("ref_flux", *_REFERENCES) if is_profile else _REFERENCES
    reference = next((key for key in references if key in keys and kind == "norm"), None)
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


_COUNTS = r"^nb?[\W_]|num|event|count"
_NO_FLUX = re.compile(rf"^phi|{_COUNTS}")  # beside a flux, phi is the modulation potential
_CDS_PREFIXES = {"e_": "error", "E_": "error_high", "l_": "upper_limit"}


def with_cds_prefixes(columns: list[Column]) -> list[Column]:
    """At the CDS, e_X is the error of X (the lower one beside E_X), and l_X flags its limits."""
    named = {column.name: column for column in columns}

    def settled(column: Column) -> Column:
        prefix, owner = column.name[:2], named.get(column.name[2:])
        if owner is None or prefix not in _CDS_PREFIXES:
            return column
        if prefix == "E_" and f"e_{owner.name}" not in named:
            return column
        role = _CDS_PREFIXES[prefix]
        role += "_low" if prefix == "e_" and f"E_{owner.name}" in named else ""
        return column._replace(role=role if owner.role == "value" else "skip", is_log=owner.is_log)

    return list(map(settled, columns))


def with_one_axis(columns: list[Column]) -> list[Column]:
    """An energy beats a frequency, and a whole name a letter that may mean something else."""
    for is_near in (lambda c: c.is_frequency, lambda c: c.key in ("x", "t", "r")):
        exact = {c.role for c in columns if c.role in AXES and not is_near(c)}
        columns = [c._replace(role=None) if c.role in exact and is_near(c) else c for c in columns]
    # Beside energies, an angle with no edges says where a spectrum was observed.
    roles = {column.role for column in columns}
    if roles & set(ENERGIES) and "angle_low" not in roles:
        return [c._replace(role=None) if c.key == "offset" else c for c in columns]
    return columns


def _likeliest_values(
    columns: list[Column], quantity: str | None, is_background: bool
) -> list[int]:
    secondary = (
        r"(?<![a-z])(sec|background|bkg|lis|interstellar)" if is_background else r"(?<![a-z])sec"
    )
    followed = [before for before, column in pairwise(columns) if column.role in ERRORS]
    preferences = [
        lambda c: not re.search(_COUNTS, c.key),
        lambda c: is_background or not NOT_MEASURED.search(c.key),
        lambda c: c in followed or "frac" not in c.key or c.is_exact,
        lambda c: not _NO_FLUX.search(c.key),
        lambda c: quantities_mentioned(c.key) == {quantity},
        lambda c: quantity and not quantities_mentioned(c.key),
        lambda c: quantity == "positrons" and re.search(secondary, c.key),
        lambda c: c.is_exact,
    ]
    values = [index for index, column in enumerate(columns) if column.role == "value"]
    for prefers in preferences:
        values = [index for index in values if prefers(columns[index])] or values
    # The same flux in several weights: any will do that has errors.
    weights = [columns[index].weight or 0 for index in values]
    mentions = {frozenset(quantities_mentioned(columns[index].key)) for index in values}
    if len(set(weights)) == len(values) and len(mentions) == 1:
        return ([index for index in values if columns[index] in followed] or values)[:1]
    return values


def _names(error: Column, value: Column, besides: Column) -> bool:
    """Whether an error's name has what sets `value` apart from the column `besides`."""
    species = quantities_mentioned(value.key) - quantities_mentioned(besides.key)
    if species and species == quantities_mentioned(error.key):
        return True
    if error.weight != value.weight:
        return False
    has_weight = value.weight not in (None, besides.weight)
    return has_weight or (value.words <= error.words and not value.words <= besides.words)


def with_one_value(
    columns: list[Column], quantity: str | None, is_background: bool
) -> list[Column]:
    """Of several value columns, the likeliest. The others are ignored, with their errors.

    All stay if it is unclear which is meant, or whose an error is.
    """
    chosen = _likeliest_values(columns, quantity, is_background)
    others = [c for i, c in enumerate(columns) if c.role == "value" and i not in chosen]
    if len(chosen) != 1:
        return [c._replace(role=None) if c in others else c for c in columns]
    value = columns[chosen[0]]
    has_own = any(c.role in ERRORS for c in columns[chosen[0] + 1 : chosen[0] + 2])
    settled, before = [], None  # the other value column that a run of errors follows
    for index, column in enumerate(columns):
        if column.role == "value" or column.role not in (*FLUXES, "ambiguous"):
            before = column if column in others else None
            settled.append(column._replace(role=None) if before else column)
            continue
        is_anothers = any(_names(column, other, besides=value) for other in others)
        is_anothers |= column.role not in ERRORS and bool(NOT_MEASURED.search(column.key))
        if before and not is_anothers and not _names(column, value, besides=Column(None)):
            is_anothers = has_own or index < chosen[0]
            if not (is_anothers or NOT_MEASURED.search(before.key) or _NO_FLUX.search(before.key)):
                return columns
        settled.append(column._replace(role=None) if is_anothers else column)
    return settled


def without_others_errors(columns: list[Column]) -> list[Column]:
    """An error belongs to the column whose whole name its own begins, ends or is built around."""
    owners = [
        c for c in columns if c.role not in (*ERRORS, *BOUNDS) and len(compact_name(c.key)) > 1
    ]
    owners = [c for c in owners if not re.search("err|sys|stat|unc|sigma", c.key)]

    def is_anothers(error: Column) -> bool:
        named = [c for c in owners if re.search(_ERROR_OF.format(re.escape(c.key)), error.key)]
        named += [c for c in owners if compact_name(c.key) == whose_error(error)]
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


def with_errors_in_dex(columns: list[Column], are_declared: bool) -> list[Column]:
    """Beside a logarithm, errors and limits with no unit of their own are logarithmic too."""
    value = next((column for column in columns if column.role == "value"), None)
    if value is None or not value.is_log:
        return columns

    def settled(column: Column) -> Column:
        if column.role not in FLUXES or column.is_log or column.unit:
            return column
        if not are_declared and re.search("flux|dnde", column.key) and "log" not in column.key:
            raise InputError(
                f"cannot tell whether {column.name!r} is in dex, like {value.name!r}; if so, name "
                "it by its role with --columns, and if not, give it a unit in the header"
            )
        return column._replace(is_log=True)

    return list(map(settled, columns))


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
    if set(OFFSETS) & set(roles) and ({*OFFSETS, "energy"} - set(roles) or "e_low" in roles):
        raise InputError("e_below and e_above come together, with an energy and no other edges")
    kinds = {role.split("_")[0] for role in roles if role in (*ERRORS, *BOUNDS)}
    is_total = any(c.is_total for c in columns if str(c.role).startswith("error"))
    if kinds == {"error", "syst"} and not is_total:
        raise InputError("cannot tell whether the error beside the systematic one is stat or total")
    if not {"value", "limit_value"} & set(roles) or not set(roles) & set(AXES):
        raise InputError("found no energy or no flux column")
    if needs_errors and not kinds and not {"limit_value", "upper_limit"} & set(roles):
        raise InputError("found no error column")
