"""The ATNF catalogue's printed tables, damaged records, and proper motions."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from approx import approx
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from paths import INPUTS

import jaxprop as jp

LONG = """\
--------------------------------------------------------------------------------------------------
#     PSRJ                  P0                      P1                  PX             DIST_DM
                            (s)                                         (mas)          (kpc)
--------------------------------------------------------------------------------------------------
1     J0101+0101   abc+01   0.2500000   3  abc+01   1.000e-14  2  xy99  2.5   3  de12     0.70  ymw17
2     J0303+0303   xy99     0.4000000  11  xy99     5.000e-14  5  xy99  *     0  *        0.90  ymw17
3     J0404+0404   xy99     0.5         0  xy99     *          0  *     *     0  *        0.90  ymw17
4     J0505+0505   xy99     0.5000000   1  xy99     5.000e-14  5  xy99  2.5  12  de12     1.30  ymw17
--------------------------------------------------------------------------------------------------
"""
# With true errors and no references. Some columns have no error, and one name takes two lines.
WIDE = """\
-----------------------------------------------------------------------------------------------------------------------------------------------------------------------------------
#     NAME        PSRJ        RAJ                       DECJ                       PMRA              PX             POSEPOCH Gl     Gb     P0                            P1                        PEPOCH       BINARY DIST   ASSOC        PSR
                              (hms)                     (dms)                      (mas/yr)          (mas)          (MJD)    (deg)  (deg)  (s)                                                     (MJD)        (type) (kpc)               TYPE
-----------------------------------------------------------------------------------------------------------------------------------------------------------------------------------
1     J0101+0101  J0101+0101  01:01:00.0       2.0e-01  +01:01:00         4.0e+00  *              0 *           0 49000.50 108.10 -42.90 0.25000000000        1.4e-10  1.000E-14        1.2e-17  49000.5      *      0.40   *            *

2     B0300+03    J0303+0303  03:03:00.00      4.0e-02  -03:03:00.0       3.0e-01  19.3     1.8e+00  1.1   2.0e-01  49600.00 116.50 -14.60 0.400000000000       1.1e-11  5.0000E-14       1.4e-19  49600.00     ELL1   0.90   SNR:G1[ab12] HE
"""
COLUMNS = {"name": ["a", "b"], "distance": [250, 400], "age": [3e5, 1e5], "edot": [3e34, 4e34]}


def distances(source, **options):
    return {p.name: p.distance for p in jp.read_catalogue(source, **options).pulsars}


@pytest.mark.parametrize("name", ["atnf_short.txt", "atnf_short_csv.txt", "atnf_long_csv.txt"])
def test_the_web_tables(name):
    assert distances(INPUTS / name) == {"J0101+0101": 400, "J0303+0303": 900}
    ages = [pulsar.age for pulsar in jp.read_catalogue(INPUTS / name).pulsars]
    assert ages == approx([3.96e5, 1.27e5], rel=3e-3)


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_a_csv_table_that_a_spreadsheet_saved_again(tmp_path, delimiter):
    lines = (INPUTS / "atnf_long_csv.txt").read_text().splitlines()
    quoted = [delimiter.join(f'"{cell}"' for cell in line.split(";")) for line in lines]
    (tmp_path / "saved.csv").write_text("\n".join(quoted))
    assert distances(tmp_path / "saved.csv") == {"J0101+0101": 400, "J0303+0303": 900}
    (tmp_path / "saved.csv").write_text(quoted[0])
    with pytest.raises(jp.InputError, match="has no rows"):
        distances(tmp_path / "saved.csv")


def test_a_long_table_keeps_errors_apart_from_values(tmp_path):
    (tmp_path / "long.txt").write_text(LONG)
    # Only the first parallax is above three times its error.
    assert distances(tmp_path / "long.txt") == {
        "J0101+0101": 400,
        "J0303+0303": 900,
        "J0505+0505": 1300,
    }
    ages = [pulsar.age for pulsar in jp.read_catalogue(tmp_path / "long.txt").pulsars]
    assert ages == approx([3.961e5, 1.2675e5, 1.5844e5], rel=1e-3)


def test_a_wide_table_in_which_only_some_values_have_errors(tmp_path):
    (tmp_path / "wide.txt").write_text(WIDE)
    found = [
        (p.distance, p.age, p.ra, p.dec) for p in jp.read_catalogue(tmp_path / "wide.txt").pulsars
    ]
    expected = [(400, 3.961e5, 15.25, 1.0167), (900, 1.2675e5, 45.75, -3.05)]
    np.testing.assert_allclose(found, expected, 1e-4)


@pytest.mark.filterwarnings("ignore")
def test_an_adopted_distance_is_not_clipped():
    from psrqpy import QueryATNF

    path = INPUTS / "dist_a_outside_limits.db"
    for source in (path, QueryATNF(loadfromdb=str(path))):
        assert distances(source) == {"J0101+0101": 1300}


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("typo_in_far_pulsar_dec.db", "'+58:5015.5' is no position"),
        ("reference_in_place_of_distance.db", "line 14: DIST_A: 'abc+21' is not a number"),
    ],
)
def test_a_damaged_pulsar_is_skipped_with_its_reason(name, reason):
    catalogue = jp.read_catalogue(INPUTS / name)
    assert [pulsar.name for pulsar in catalogue.pulsars] == ["J0101+0101"]
    assert reason in dict(catalogue.skipped)["J0202+0202"]


def indexed_frame(columns):
    return pd.DataFrame(columns).set_index("name")


@pytest.mark.parametrize("kind", [dict, Table, QTable, pd.DataFrame, indexed_frame])
def test_catalogues_in_memory(kind):
    pulsars = jp.read_catalogue(kind(COLUMNS)).pulsars
    assert [(p.name, p.distance, p.age, p.edot) for p in pulsars] == list(
        zip(*COLUMNS.values(), strict=True)
    )


@pytest.mark.parametrize("format", ["ascii.ecsv", "ascii.ipac", "fits"])
def test_catalogues_with_units(tmp_path, format):
    units = {"distance": [0.25, 0.4] * u.kpc, "age": [300, 100] * u.kyr, "edot": [3e27, 4e27] * u.W}
    if format == "fits":
        units["age"] = units["age"].to("yr")
    table = Table(COLUMNS | units)
    table.write(tmp_path / "pulsars", format=format)
    for source in (table, tmp_path / "pulsars"):
        found = [[p.distance, p.age, p.edot] for p in jp.read_catalogue(source).pulsars]
        np.testing.assert_allclose(found, [[250, 3e5, 3e34], [400, 1e5, 4e34]])


def test_ecliptic_proper_motions_match_astropy():
    random = np.random.default_rng(0)
    lon, lat = random.uniform(0, 360, 8), random.uniform(-85, 85, 8)
    along, across = random.normal(0, 30, (2, 8))
    table = {"name": list("abcdefgh"), "distance": [300] * 8, "age": [1e5] * 8, "edot": [1e34] * 8}
    table |= {"ELONG": lon, "ELAT": lat, "PMELONG": along, "PMELAT": across}
    motion = {"pm_lon_coslat": along * u.mas / u.yr, "pm_lat": across * u.mas / u.yr}
    sky = SkyCoord(lon * u.deg, lat * u.deg, frame="barycentricmeanecliptic", **motion).icrs
    found = [[p.pm_ra, p.pm_dec] for p in jp.read_catalogue(table).pulsars]
    np.testing.assert_allclose(
        np.transpose(found), [sky.pm_ra_cosdec.value, sky.pm_dec.value], atol=1e-3
    )


@pytest.mark.filterwarnings("error")
def test_a_large_shklovskii_effect_gets_a_warning(tmp_path):
    def read(distance):
        record = (
            f"PSRJ J0101+0101\nP0 0.3\nP1 1e-15\nPMRA 300 2\nPMDEC -400 3\nDIST_A {distance}\n@--\n"
        )
        (tmp_path / "psrcat.db").write_text(record)
        return jp.read_catalogue(tmp_path / "psrcat.db").pulsars[0]

    # The apparent Ṗ/P is 2.43e-21 s⁻¹ for 1 mas/yr at 1 kpc, so here 18% of Ṗ for each kpc.
    assert read(0.5)[-2:] == (300, -400)
    with pytest.warns(UserWarning, match=r"Shklovskii.*J0101\+0101: 18%"):
        assert read(1.0).age == approx(4.753e6, rel=1e-3)
