"""`Parameter`: everything that is known about one parameter, declared once on its field."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop.errors import InputError, require_name
from jaxprop.typing import Given, Number, PyTree
from jaxprop.units import in_unit


class Range(NamedTuple):
    """The physical values of a parameter, and its unit.

    Args:
        low, high: the ends of the range, which are excluded.
        unit: such as "pc" or "GeV", in a spelling that astropy reads; "" for a pure number.
        closed: whether `low` itself is allowed.
    """

    low: float = -math.inf
    high: float = math.inf
    unit: str = ""
    closed: bool = False

    def contains(self, value: Number) -> Number:
        """Whether `value` lies in the range, element by element."""
        above = value >= self.low if self.closed else value > self.low
        return above & (value < self.high)

    def checked(self, name: str, value: Given) -> Number:
        """A user's `value` as a number in this unit, if it lies in this range."""
        number = as_number(name, value, self.unit)
        self.check(name, number)
        return number

    def check(self, name: str, value: Number) -> None:
        """Raise `InputError` if a value that is not traced lies outside the range."""
        if (type(value) is float and self.contains(value)) or is_traced(value):
            return
        values = np.asarray(in_unit(name, value, self.unit), dtype=float)
        bad = values[~self.contains(values)]
        if bad.size:
            limits = ["finite"] if math.isinf(self.high) else [f"below {self.high:g}"]
            if math.isfinite(self.low):
                limits.insert(0, f"{'at least' if self.closed else 'above'} {self.low:g}")
            unit = f" ({self.unit})" if self.unit else ""
            raise InputError(
                f"{name}{unit} must be {' and '.join(limits)}, not {bad[0]:g}", about=name
            )


LENGTH, DURATION, ENERGY = Range(0, unit="pc"), Range(0, unit="yr"), Range(0, unit="GeV")


class Typical(NamedTuple):
    """The typical values of a parameter, and what a value outside them was probably meant as."""

    low: float = 0.0
    if_below: str = ""
    high: float = math.inf
    if_above: str = ""


class Formula(NamedTuple):
    """Other quantities from which a parameter can be computed, and the function that does so."""

    inputs: dict[str, Range]
    function: Callable[..., Number]


@dataclass(frozen=True)
class Parameter:
    """The facts about one parameter. `parameter` describes the first nine.

    Attributes:
        typical: the range outside which a value gets a warning about its unit.
        starts: where the further starts of a fit put it; "spread" is across its bounds.
        optional: whether it may be None. It is then no parameter until it is set or freed.
        initial: what an optional parameter starts at when it is freed: a value, or another field.
        companion: an optional parameter that is added, and freed, together with this one.
        formula: other quantities that a user may give in its place.
        group: shared by parameters that follow from each other, so that only one can be given.
    """

    within: Range
    many: bool = False
    bounds: tuple[float, float] | float | None = None
    scale: str | None = None
    symbol: str | None = None
    alias: str | None = None
    free: bool = False
    role: str | None = None
    name: str = ""
    typical: Typical | None = None
    starts: tuple[float, ...] | str = ()
    optional: bool = False
    initial: float | str | None = None
    companion: str | None = None
    formula: Formula | None = None
    group: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.within, Range):
            raise InputError(f"within must be a Range(low, high, unit), not {self.within!r}")
        for name, valid in (("scale", ("log", "linear")), ("role", ("normalisation", "index"))):
            if vars(self)[name] is not None:
                require_name(name, vars(self)[name], valid)
        if isinstance(self.bounds, tuple | list):
            self.within.check("bounds", self.bounds)
            if len(self.bounds) != 2 or self.bounds[0] >= self.bounds[1]:
                raise InputError(f"bounds must be (low, high), not {self.bounds!r}")
        elif self.bounds is not None:
            Range(1).check("a factor for the bounds", self.bounds)

    @property
    def unit(self) -> str:
        return self.within.unit

    @property
    def alias_range(self) -> Range:
        """The range of 10^value, which is what the `alias` gives."""
        return Range(0, unit=self.unit.removeprefix("log10 of "))

    def default_bounds(self, value: float) -> tuple[float, float]:
        """The bounds of a fit that starts at `value`, which they always contain."""
        within = self.within
        if isinstance(self.bounds, tuple | list):
            low, high = self.bounds
            margin = 0.1 * (high - low)
            if value < low:
                low = value / 2 if value > 0 else value - margin
            high = high if value <= high else value + margin
        elif self.name.startswith("log10_"):
            low, high = value - 2, value + 2
        elif within.low == 0 and value > 0:
            factor = self.bounds or 100
            low, high = value / factor, value * factor
        else:
            low, high = value - max(1, abs(value)), value + max(1, abs(value))
        # Stay inside the physical range, and slightly away from an end that it excludes.
        if low <= within.low:
            low = within.low if within.closed else within.low + 1e-3 * (value - within.low)
        if high >= within.high:
            high = within.high - 1e-3 * (within.high - value)
        return low, high

    def is_logarithmic(self, lower_bound: float) -> bool:
        """Whether a fit varies its logarithm, in which its default prior is then uniform."""
        is_index = self.role == "index" or self.name.endswith("_index")
        scale = self.scale or ("log" if self.within.low == 0 and not is_index else "linear")
        return scale == "log" and lower_bound > 0


def parameter(
    default: Any = dataclasses.MISSING,
    *,
    within: Range,
    many: bool = False,
    bounds: tuple[float, float] | float | None = None,
    scale: str | None = None,
    symbol: str | None = None,
    alias: str | None = None,
    free: bool = False,
    role: str | None = None,
    **further: Any,
) -> Any:
    """Declare a field of a part as a parameter: a number that is differentiable and can be fitted.

    Args:
        default: its value unless another is given, in the unit of `within`.
        within: its physical range and its unit. A value outside is an error, or NaN if traced.
        many: whether the field is a tuple of numbers, which are named name_0, name_1, ...
        bounds: the default bounds of a fit, as (low, high) or as a factor around the start. A
            positive parameter gets a factor of 100 unless this is given.
        scale: "log" or "linear": how a fit varies it, and how its default prior is uniform. The
            default is "log" if the range starts at 0 and it is no spectral index.
        symbol: LaTeX without dollar signs, for the axes of figures.
        alias: for a logarithm such as log10_d, a name under which 10^value can be given.
        free: whether a fit frees it unless told otherwise.
        role: "normalisation" if the flux is proportional to it, or "index" for a spectral index.
            A fit solves for normalisations first, and a scan minimises over both in a background.
        **further: the other attributes of `Parameter`, which the package's own parts use.

    Example:
        >>> from jaxprop.parts import History, Range, parameter
        >>> class Decay(History):
        ...     decay_time: float = parameter(2e4, within=Range(0, unit="yr"), symbol=r"\\tau")
        >>> Decay()
        Decay(decay_time=20000)
    """
    declared = Parameter(within, many, bounds, scale, symbol, alias, free, role, **further)
    return dataclasses.field(default=default, metadata={"parameter": declared})


def is_traced(value: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def numpy_for(*values: PyTree) -> Any:
    """`jax.numpy` if any value is traced; else NumPy, which needs no compiling and is float64."""
    return jnp if is_traced(values) else np


def as_number(name: str, value: Given, unit: str = "") -> Number:
    """A user's value as a float, a float array or a tracer. A Quantity is converted to `unit`.

    Every concrete scalar gets one type, so that 50 and 50.0 share a compilation.
    """
    if type(value) is float or isinstance(value, jax.core.Tracer):
        return value
    value = in_unit(name, value, unit)
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a number, not {value!r}", about=name)
    return float(array) if array.ndim == 0 else array.astype(float)
