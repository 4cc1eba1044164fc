"""Other people's tables of pulsars: their names, units, placeholders and formats."""

import re
import warnings

import astropy.units as u
import numpy as np
import openpyxl
import pytest
from approx import approx
from astropy.table import Table
from paths import INPUTS

import jaxprop as jp

pytestmark = pytest.mark.filterwarnings("error")
PLAIN = {"name": ["a", "b"], "distance": [400, 900], "age": [3e5, 8e5], "edot": [2e34, 5e33]}
VALUES = [(400, 3e5, 2e34), (900, 8e5, 5e33)]
POSITIONS = [(15.25, 1.5), (30.5, -0.5)]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "pulsars.txt").write_text(text, encoding="utf-8")
        return jp.read_catalogue(tmp_path / "pulsars.txt", **options)

    return read


def assert_holds(catalogue, fields=("distance", "age", "edot"), expected=VALUES, rtol=1e-9):
    found = [[getattr(pulsar, name) for name in fields] for pulsar in catalogue.pulsars]
    np.testing.assert_allclose(np.array(found, float), expected, rtol)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("atnf_csv_no_numbers.txt", (400, 3e5, 2e34)),
        ("atnf_publication_style.txt", (400, 3.17e5, 4.93e34)),
        ("name_column_unknown.ecsv", (400, 3.17e5, 4.9e34)),
        ("one_zero_edot.fits", (400, 3.17e5, 4.9e34)),
    ],
)
def test_files_that_need_no_option(name, first):
    one, other = jp.read_catalogue(INPUTS / name).pulsars
    assert (one.name, other.name, other.distance) == ("J0101+0101", "J0202-0202", 900)
    assert (one.distance, one.age, one.edot) == approx(first, rel=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        "name,distance,age,edot\n,kpc,kyr,1e33 erg/s\na,0.4,300,20\nb,0.9,800,5",
        "name;dist;age;edot\n-;[pc];[Myr];[10^26 W]\na;400;0.3;20\nb;900;0.8;5",
        "name   dist   age    edot\n       (pc)   (kyr)\na      400    300    2e34\nb 900 800 5e33",
        "# name  dist  age    edot\n#             [kyr]\n  a     0.4   300    2e34\n  b 0.9 800 5e33",
        "PSR,D (kpc),tau_c [kyr],Lsd [10^33 erg/s]\na,0.4,300,20\nb,0.9,800,5",
        "Source_Name,dist_kpc,log10(age/yr),logEdot\n"
        f"a,0.4,{np.log10(3e5)},{np.log10(2e34)}\nb,0.9,{np.log10(8e5)},{np.log10(5e33)}",
        "name,dist,age,edot\na,0.40(3),3.0(1)e5,2e34\nb,0.9 ± 0.1,8e5,5e33",
        "name dist age edot\nPSR J0101+0101 0.4 3e5 2e34\nPSR J0202-0202 0.9 8e5 5e33",
        "name\tdist\tage\tedot\n\t\tkyr\terg/s\na\t0.4\t300\t2e34\nb\t0.9\t800\t5e33",
        "name,dist,age,edot,mass\n,pc,kyr,erg/s,Msun\na,400,300,2e34,1\nb,900,800,5e33,1",
        "name,dist,age,edot\nc,,*,\na,0.4,3e5,2e34\nb,0.9,8e5,5e33",
        "----------\n#  NAME  DIST  AGE    EDOT\n         (pc)  (kyr)  (ergs/s)\n----------\n"
        "1  a     400   300    2e34\n2  b     900   800    5e33",
        "#;NAME;DIST;AGE;EDOT;\n;;(pc);(Yr);(ergs/s);\n1;a;400;3e5;2e34;\n;b;900;8e5;5e33;",
    ],
)
def test_units_and_names(read, text):
    assert_holds(read(text))


@pytest.mark.parametrize("units", ["pc", "pc kyr"])
def test_units_that_stand_under_no_column_are_refused(read, units):
    with pytest.raises(jp.InputError, match="line 2: cannot tell which column each unit"):
        read(f"name          dist age edot\n     {units}\na 400 300 2e34")


def test_a_period_derivative_in_a_power_of_ten(read):
    catalogue = read("name,dist,P [ms],Pdot [10^-15]\na,0.4,200,10")
    assert_holds(catalogue, expected=[(400, 3.169e5, 4.935e34)], rtol=1e-3)


@pytest.mark.parametrize(
    "positions",
    [
        {"RAJ2000": [15.25, 30.5], "DEJ2000": [1.5, -0.5]},
        {"RAJ2000": ["01 01 00.0", "02 02 00"], "DEJ2000": ["+01 30 00", "-00 30 00"]},
        {"RA": ["01h01m00s", "02h02m00.0s"], "Dec": ["1d30m00s", "-0d30m00s"]},
        {"RAdeg": [15.25, 30.5], "DEdeg": [1.5, -0.5], "e_RAdeg": [0.1, 0.1]},
        {"RAJ": [15.25, 30.5] * u.deg, "DECJ": [1.5, -0.5] * u.deg},
        {"RA": [61 / 60, 61 / 30] * u.hourangle, "DEC": [90, -30] * u.arcmin},
        {"_RAJ2000": [15.25, 30.5], "_DEJ2000": [1.5, -0.5], "RAJ2000": ["01 01", "02 02"], "DEJ2000": ["+01 30", "-00 30"]},
        {"RAh": [1, 2], "RAm": [1, 2], "RAs": [0, 0], "DE-": ["+", "-"], "DEd": [1, 0], "DEm": [30, 30]},
    ],
)  # fmt: skip
def test_positions(positions):
    assert_holds(jp.read_catalogue(PLAIN | positions), ("ra", "dec"), POSITIONS)


@pytest.mark.parametrize("delimiter", "\t;|")
def test_viziers_text_export(read, delimiter):
    rows = [
        'PSRJ,RAJ2000,DEJ2000,pmRA,e_pmRA,pmDE,Dist,Age,Edot\n ,"h:m:s","d:m:s",mas/yr,mas/yr,mas/yr,kpc,yr,10-7W',
        "-----,---,---,--,--,--,--,--,--",
        "J0101+0101,01 01 00.0,+01 30 00,  4.0,0.1,-3,0.40,3.00e+05,2.0e+34",
        "J0202-0202,02 02 00.0,-00 30 00,     ,   ,  ,0.90,8.00e+05,5.0e+33",
    ]
    catalogue = read(
        "#RESOURCE=yCat\n#Title: pulsars\n\n" + "\n".join(rows).replace(",", delimiter)
    )
    assert_holds(catalogue)
    assert_holds(catalogue, ("ra", "dec"), POSITIONS)
    assert_holds(catalogue, ("pm_ra", "pm_dec"), [(4, -3), (np.nan, np.nan)])
    assert str(catalogue).endswith("\nignored columns e_pmRA")


@pytest.mark.parametrize(
    "options",
    [
        {"format": "votable"},
        {"format": "votable", "tabledata_format": "binary2"},
        {"format": "mrt"},
    ],
)
def test_votables_and_machine_readable_tables(tmp_path, options):
    table = Table({"Name": ["PSR J0101+0101", "PSR J0202-0202"], "Dist": [400.0, 900] * u.pc})
    table["logAge"], table["Edot"] = np.log10([3e5, 8e5]), [2e27, 5e26] * u.W
    with warnings.catch_warnings(action="ignore"):
        table.write(tmp_path / "pulsars", **options)
    assert_holds(jp.read_catalogue(tmp_path / "pulsars"))


def test_a_journals_table_with_limits_and_logarithms(read):
    text = f"""\
Title: Some pulsars
{"=" * 80}
Byte-by-byte Description of file: table1.txt
{"-" * 80}
   Bytes Format Units    Label   Explanations
{"-" * 80}
   1- 10 A10    ---      PSR     Name
      12 A1     ---    l_Dist    Limit flag
  13- 15 F3.1   kpc      Dist    ? Distance
  17- 19 I3     kyr      Age     Age
  21- 27 F7.4   [10-7W]  Edot    Power
{"-" * 80}
J0101+0101  0.4 300 34.3010
J0202-0202  0.9 800 33.6990
J0303+0303 <2.0 800 33.6990
J0404+0404      800 33.6990
"""
    with pytest.warns(UserWarning, match=r"line 15: .*a limit \(<\) in DIST"):
        catalogue = read(text)
    assert_holds(catalogue, rtol=1e-4)
    assert catalogue.skipped == (("J0303+0303", "no distance"), ("J0404+0404", "no distance"))


@pytest.mark.parametrize("name", ["PSR J0633+1746", "PSRJ0633+1746", "0633+1746", "J0633+1746"])
def test_geminga_under_any_name(name):
    for called in ("Geminga", name, "J0633+1746"):
        table = PLAIN | {"name": [name, "b"]}
        first = jp.read_catalogue(table, overrides={f"{called}.distance": 250}).pulsars[0]
        assert (first.name, first.distance) == ("Geminga", 250)


def test_viziers_names():
    geminga = jp.read_catalogue(INPUTS / "vizier_position_names.ecsv").pulsars[0]
    assert (geminga.name, geminga.distance, geminga.ra, geminga.dec) == ("Geminga", 240, 98.5, 17.8)


def test_one_pulsar_under_two_spellings_is_listed_twice():
    with pytest.raises(jp.InputError, match="listed twice"):
        jp.read_catalogue(PLAIN | {"name": ["PSR J0101+0101", "J0101+0101"]})


@pytest.mark.parametrize(
    "columns",
    [
        "name,skip,distance,age [kyr],edot",
        "name=ID,distance=D2,age [kyr]=t",
        {"name": "ID", "distance": "D2 [kpc]", "age [kyr]": "t"},
    ],
)
def test_the_user_names_the_columns(read, columns):
    catalogue = read("ID,Dist,D2 [kpc],t,Edot\na,1,0.4,300,2e34\nb,1,0.9,800,5e33", columns=columns)
    assert_holds(catalogue)
    assert catalogue.ignored_columns == ("Dist",)


def test_columns_by_flag_and_config(cli, tmp_path, monkeypatch):
    (tmp_path / "bare.txt").write_text("a 400 3e5 2e34\nb 900 8e5 5e33\n")
    names = "name,distance,age,edot"
    (tmp_path / "fit.toml").write_text(f"[population]\ncatalogue = 'bare.txt'\ncolumns = '{names}'")
    assert jp.read_config(tmp_path / "fit.toml").model.names == ("a", "b")
    status, _, message = cli("population", tmp_path / "bare.txt")
    assert (status, "--catalogue-columns" in message) == (2, True)

    def summary(analysis, best, catalogue):
        assert_holds(catalogue)
        raise SystemExit("reached the sum")

    monkeypatch.setattr("jaxprop.cli.population_summary.Summary", summary)
    outcome = cli("population", tmp_path / "bare.txt", "--catalogue-columns", names)
    assert outcome[0] == "reached the sum"


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Ident,distance,age,edot,x", "only the column of the pulsars' names is missing"),
        ("name,distance [pc],age,edot,dist [pc]", "two columns give DIST"),
        ("name,distance,age,edot,dist", "two columns give DIST"),
    ],
)
def test_the_advised_columns_work(read, header, message):
    text = f"{header}\na,400,3e5,2e34,400\nb,900,8e5,5e33,900"
    with pytest.raises(jp.InputError, match=message) as refusal:
        read(text)
    assert_holds(read(text, columns=re.search(r"as in '(.*)'", str(refusal.value))[1]))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("name,distance", "4 columns, but --catalogue-columns names 2"),
        ("name,distance,agee,edot", "unknown catalogue column 'agee'"),
        ("distance=dis", "unknown column 'dis'"),
        ("name,distance=age", "not both"),
        ("DIST=distance", "differ in their usual unit"),
        ("distance=age,age=age", "'age' is named twice"),
    ],
)
def test_faulty_names_of_columns(columns, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read_catalogue(PLAIN, columns=columns)


@pytest.mark.parametrize("placeholder", [-999, -9999.0, -99.9, 9999, 1e20])
def test_a_placeholder_is_no_proper_motion(placeholder):
    motion = {"pmra": [placeholder, -99], "pmdec": [placeholder, -1]}
    with pytest.warns(UserWarning, match="row 1: taken as missing.* in PMRA"):
        catalogue = jp.read_catalogue(PLAIN | motion)
    assert_holds(catalogue, ("pm_ra", "pm_dec"), [(np.nan, np.nan), (-99, -1)])


def test_the_atnfs_null_value():
    with pytest.warns(UserWarning, match="-999 in PMRA"):
        catalogue = jp.read_catalogue(INPUTS / "atnf_null_m999.txt")
    assert_holds(catalogue, ("distance", "pm_ra"), [(400, np.nan), (900, 40)])


@pytest.mark.parametrize("placeholder", [-1, -999])
def test_a_placeholder_is_no_distance_age_or_position(placeholder):
    table = PLAIN | {"age": [placeholder, 8e5], "P0": [0.2, -1], "P1": [1e-14, placeholder]}
    with pytest.warns(UserWarning, match="and 1 more pulsars: taken as missing"):
        catalogue = jp.read_catalogue(table | {"ra": [-999, 5], "dec": [-99, -1]})
    assert_holds(catalogue, ("age", "dec"), [(3.169e5, np.nan), (8e5, -1)], rtol=1e-3)
    with pytest.warns(UserWarning, match=f"{placeholder} in DIST"):
        catalogue = jp.read_catalogue(PLAIN | {"distance": [placeholder, 900]})
    assert catalogue.skipped == (("a", "no distance"),)


@pytest.mark.parametrize(("name", "key"), [("distance", "DIST"), ("age", "AGE"), ("edot", "EDOT")])
def test_a_pulsar_with_a_zero_is_skipped_unless_it_is_overridden(name, key):
    table = PLAIN | {name: [0, PLAIN[name][1]]}
    assert jp.read_catalogue(table).skipped == (("a", f"its {key} is 0"),)
    assert_holds(jp.read_catalogue(table, overrides={f"a.{name}": PLAIN[name][0]}))


def test_a_pulsar_that_spins_up_does_not_stop_the_others():
    table = PLAIN | {"P0": [0.3, 0.3], "P1": [-1e-16, 1e-14], "edot": [-2e32, 5e33]}
    assert jp.read_catalogue(table).skipped == (("a", "its EDOT is negative"),)


def test_a_second_sheet_of_pulsars_gets_a_warning(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("southern")):
        for row in [list(PLAIN), *zip(*PLAIN.values(), strict=True)]:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(UserWarning, match="and not southern"):
        assert_holds(jp.read_catalogue(tmp_path / "book.xlsx"))
