"""What belongs to one measurement: its energy scale, its normalisation, and the Sun at its time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

from jax import Array

from jaxprop.data.identity import rows_named
from jaxprop.data.measurement import DataSet
from jaxprop.data.quantities import CHARGED
from jaxprop.errors import InputError, errors_about
from jaxprop.model.part import Number, Part, Range, parameter, setting

DETECTOR_RANGES = {
    "modulation": Range(0, unit="GV", closed=True),
    "energy_scale": Range(0),
    "normalisation": Range(0),
}


class Detector(Part):
    """`energy_scale` is true over measured energy, and `normalisation` multiplies the model."""

    modulation: Number = parameter(0.0, within=DETECTOR_RANGES["modulation"])
    energy_scale: Number = parameter(1.0, within=DETECTOR_RANGES["energy_scale"])
    normalisation: Number = parameter(1.0, within=DETECTOR_RANGES["normalisation"])

    def to_local(self, measured: Number) -> tuple[Array, Array]:
        """The interstellar energy behind a measured one, and the factor on the flux there."""
        true = self.energy_scale * measured
        local = true + self.modulation
        return local, self.energy_scale * (true / local) ** 2

    def to_measured(self, local: Array) -> Array:
        return (local - self.modulation) / self.energy_scale


def is_of_a_data_set(name: str) -> bool:
    """Whether a name is like "DAMPE.energy_scale"."""
    owner, _, base = str(name).rpartition(".")
    return bool(owner) and base in DETECTOR_RANGES


class OwnNuisances(Part):
    """The detector parameters that data sets have for themselves, as "DAMPE.energy_scale"."""

    values: dict[str, Number] = dataclasses.field(default_factory=dict)
    rows: tuple[tuple[str, tuple[int, ...]], ...] = setting(())  # the data sets of each

    def ranges(self) -> dict[str, Range]:
        return {name: DETECTOR_RANGES[name.rpartition(".")[2]] for name in self.values}

    def names_for(self, row: int) -> dict[str, str]:
        """For each field of `Detector` that this data set owns, the parameter's full name."""
        return {name.rpartition(".")[2]: name for name, rows in self.rows if row in rows}

    def adding(self, name: str, value: Number, data: Sequence[DataSet]) -> Self:
        owner, _, base = name.rpartition(".")
        with errors_about(name):
            rows = rows_named(owner, data)
        for row in rows:
            if rival := self.names_for(row).get(base):
                raise InputError(
                    f"{rival} and {name} both belong to {data[row].label}; use one name for it",
                    about=name,
                )
            if base == "modulation" and data[row].quantity not in CHARGED:
                raise InputError(f"{name}: the Sun does not modulate photons", about=name)
        return type(self)(self.values | {name: value}, tuple(sorted((*self.rows, (name, rows)))))

    def at(self, values: Mapping[str, Number]) -> Self:
        """With those of `values` that it holds."""
        ranges = self.ranges()
        changed = {n: ranges[n].checked(n, value) for n, value in values.items() if n in ranges}
        return type(self)(self.values | changed, self.rows) if changed else self
