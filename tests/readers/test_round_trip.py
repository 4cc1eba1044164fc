"""Random spectra and profiles, written in every layout, unit and weight, read back the same.

astropy converts the units here, and the sums over bins are done by quadrature.
"""

import gzip
import warnings

import astropy.units as u
import numpy as np
import openpyxl
import pytest
from astropy.constants import h
from astropy.table import Table

import jaxprop as jp

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*no aperture")
ASTROPYS = {name: f"ascii.{name}" for name in ("ecsv", "ipac", "mrt")}
ASTROPYS |= {"fits": "fits", "votable": "votable"}
FORMATS = [*ASTROPYS, "memory", "xlsx", "units in names", "row of units", "axis labels", "hepdata"]


def summed(low, high, centre, power):
    """∫ E^power (E / centre)⁻² dE over each bin."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.log(high / low)[:, None] / 2
    energy = np.sqrt(low * high)[:, None] * np.exp(half * nodes)
    return np.sum(half * weights * energy ** (power - 1), axis=1) * centre**2


class RandomTable:
    """`columns` are as a file has them, and `expected` as they must be read."""

    def __init__(self, seed, format):
        self.random, self.format = np.random.default_rng([seed, FORMATS.index(format)]), format
        self.is_simple = format in ("axis labels", "hepdata")
        self.columns, self.options = {}, {}
        kinds = [self.particles, self.gamma_rays, self.x_rays, self.rings]
        name, values = kinds[seed % (3 if self.is_simple else 4)]()
        self.add_values(name, values)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def bins(self, start, units):
        edges = start * np.cumprod(self.random.uniform(1.2, 2, self.random.integers(4, 9)))
        low, high, unit = edges[:-1], edges[1:], self.pick(*units)
        centre = np.sqrt(low * high)
        layouts = [{"energy": centre}, {"e_low": low, "e_high": high}]
        layouts += [{"e_ref": centre, "e_min": low, "e_max": high}]
        layouts += [{"energy": centre, "e_lo": centre - low, "e_hi": high - centre}]
        layout = layouts[0] if self.is_simple else self.pick(*layouts)
        self.columns |= {name: (e * u.GeV).to(unit, u.spectral()) for name, e in layout.items()}
        self.expected = {"energy": centre}
        if len(layout) > 1:
            self.expected |= {"e_low": low, "e_high": high}
        return low, centre, high

    def particles(self):
        _, energy, _ = self.bins(10, ["MeV", "GeV", "TeV"])
        self.expected["value"] = flux = self.random.uniform(10, 14, len(energy)) / energy**3
        self.options["quantity"] = "positrons"
        weight = self.pick(0, 1, 2, 3, *[2.7] * (self.format not in ("fits", "votable", "mrt")))
        unit = u.Unit(self.pick("MeV", "GeV", "TeV")) ** round(weight - 1, 1)
        unit /= u.Unit(self.pick("m2", "cm2")) * u.s * u.sr
        values = flux * u.Unit("GeV-1 m-2 s-1 sr-1") * energy**weight * u.GeV**weight
        return {0: "flux", 1: "EdNdE"}.get(weight, f"E{weight}_flux"), values.to(unit)

    def photons(self, low, energy, high, *more):
        self.expected["value"] = flux = self.random.uniform(1, 3, len(energy)) * 1e-9 / energy**2
        dnde, area = flux * u.Unit("GeV-1 cm-2 s-1"), u.Unit(self.pick("m-2 s-1", "cm-2 s-1"))
        power = u.Unit(self.pick("keV", "MeV", "TeV", "J"))
        forms = {
            "dnde": dnde.to(area / power),
            "e2dnde": (dnde * (energy * u.GeV) ** 2).to(area * power),
        }
        if "e_low" in self.expected:
            forms["flux"] = (dnde * summed(low, high, energy, 0) * u.GeV).to(area)
            forms["eflux"] = (dnde * summed(low, high, energy, 1) * u.GeV**2).to(area * power)
        if more:
            forms["Fnu"] = (dnde * energy * u.GeV * h).to(self.pick(*more))
        return self.pick(*forms.items())

    def gamma_rays(self):
        self.options["quantity"] = "gamma-flux"
        return self.photons(*self.bins(1e3, ["eV", "GeV", "TeV", "PeV"]))

    def x_rays(self):
        self.options["quantity"] = "x-ray-flux"
        return self.photons(*self.bins(1e-6, ["eV", "keV", "Hz", "GHz"]), "Jy", "mJy")

    def rings(self):
        edges = np.cumsum(self.random.uniform(0.2, 2, 6))
        low, high, unit = edges[:-1], edges[1:], self.pick("deg", "arcmin", "rad")
        names = self.pick(("theta_min", "theta_max"), ("r_in", "r_out"))
        self.columns |= {n: (a * u.deg).to(unit) for n, a in zip(names, (low, high), strict=True)}
        band = [np.full(5, energy) for energy in (1e4, 2e4, 4e4)]
        self.expected = {"e_low": band[0], "angle_low": low, "angle_high": high}
        self.options["band"] = (1e4, 4e4)
        if self.pick(True, False):
            self.columns |= {"e_min": band[0] * u.GeV, "e_max": (band[2] * u.GeV).to("TeV")}
        name, values = self.photons(*band)
        self.expected["value"] = self.expected["value"] * summed(band[0], band[2], band[1], 0)
        if self.pick(True, False):
            return name, (values / u.sr).to(values.unit / u.Unit(self.pick("sr", "deg2")))
        return name, values * 2 * np.pi * (np.cos(np.radians(low)) - np.cos(np.radians(high)))

    def add_values(self, name, values):
        relative = self.random.uniform(0.02, 0.2, len(values))
        self.expected["error"] = relative * self.expected["value"]
        more = {}
        if not self.is_simple and self.pick(True, False):
            exponent = np.floor(np.log10(values.value))
            values = values / 10**exponent
            more |= self.pick({"scale": 10**exponent}, {"exponent": exponent})
        errors = self.pick({"err": 1}, {"stat": 0.6, "syst": 0.8}, {"errn": 0.8, "errp": 1.2})
        if self.format == "hepdata":
            errors = {"error +": 1, "error -": -1}
        stem = "" if self.is_simple else f"{name}_"
        self.columns[name] = values
        self.columns |= {stem + part: size * relative * values for part, size in errors.items()}
        if not self.is_simple:
            more |= self.pick({}, {f"{name}_model": 2 * values}, {"background_fraction": relative})
            more |= self.pick({}, {"dnde_ul": np.full(len(values), -1.0)} if name == "dnde" else {})
        self.columns |= more

    def text_rows(self):
        names = list(self.columns)
        units = [str(getattr(column, "unit", "")) for column in self.columns.values()]
        rows = np.transpose([getattr(c, "value", c) for c in self.columns.values()]).tolist()
        rows = [rows[index] for index in self.random.permutation(len(rows))]
        if self.format == "axis labels":
            labels = zip("XY", names, units, strict=False)
            notes = [[f"# {axis}Label: {name} [{unit}]"] for axis, name, unit in labels]
            return [*notes, ["x", "y", *names[2:]], *rows]
        if self.format == "row of units":
            return [names, units, *rows]
        header = [
            f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=True)
        ]
        if self.format == "hepdata":
            return [["#: name: Table 1"], [*header[:2], *names[2:]], *rows]
        return [header, *rows]

    def written(self, path):
        if self.format == "memory":
            return self.pick(dict, Table)(self.columns)
        if self.format in ASTROPYS:
            table = Table(self.columns)
            formats = (
                {"formats": dict.fromkeys(table.colnames, ".12e")} if self.format == "mrt" else {}
            )
            with warnings.catch_warnings(action="ignore"):
                table.write(path, format=ASTROPYS[self.format], **formats)
        elif self.format == "xlsx":
            book = openpyxl.Workbook()
            for row in self.text_rows():
                book.active.append(row)
            book.save(path)
        else:
            glue = "," if self.format == "hepdata" else self.pick(",", ";", "\t", "|")
            path.write_text("\n".join(glue.join(map(str, row)) for row in self.text_rows()))
        if self.pick(True, False):
            path.write_bytes(gzip.compress(path.read_bytes()))
        return path


@pytest.mark.parametrize("format", FORMATS)
def test_any_layout_unit_and_weight_gives_the_same_numbers(tmp_path, format):
    for seed in range(24):
        table = RandomTable(seed, format)
        data = jp.read_data(table.written(tmp_path / f"table{seed}"), **table.options)
        assert not data.upper_limit.any()
        for name, expected in table.expected.items():
            message = f"seed {seed}, {name}: {data}"
            np.testing.assert_allclose(getattr(data, name), expected, 1e-9, err_msg=message)
