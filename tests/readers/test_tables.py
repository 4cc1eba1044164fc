"""Measurement files in every form that the reader accepts, and the ones it must refuse."""

import numpy as np
import pytest
from approx import approx

import jaxprop as jp

LOW, HIGH = np.array([10.0, 20.0, 40.0]), np.array([20.0, 40.0, 80.5])
CENTRE, FLUX = np.array([14.0, 28.0, 56.0]), np.array([4.5e-3, 6.25e-4, 8.5e-5])
STAT, SYST, TOTAL = 0.03 * FLUX, 0.04 * FLUX, 0.05 * FLUX
CLEAN = "e_low,e_high,flux,error\n10,20,4.5e-3,2e-4\n20,40,6.25e-4,3e-5\n40,80.5,8.5e-5,4e-6\n"


def rows(template, *columns):
    return "".join(
        template.format(*(f"{x:.12g}" for x in row)) + "\n" for row in zip(*columns, strict=True)
    )


def crdb_rows(quantity="e+", experiment="Probe(2020)", glue=" ", scale=1):
    fields = [
        quantity,
        experiment,
        "EK",
        *["{}"] * 8,
        "2020Ref",
        "500",
        "1",
        "2020/01/01-000000",
        "0",
    ]
    return rows(glue.join(fields), CENTRE, LOW, HIGH, scale * FLUX, -STAT, STAT, -SYST, SYST)


FORMS = {
    "usine": "# Format: USINE code\n#e+ Old EK 1 1 2 1 0 0 0 0 r 0 1 d 0\n" + crdb_rows("POSITRON"),
    "crdb csv": "# CRDB\n" + crdb_rows(glue=","),
    "crdb csv as imported": rows(
        '"Probe","space","-","2020","Probe(2020)","a, b","0","","1","d","ref","t","e+","R",'
        + '"{}",' * 8
        + '"0","500"',
        CENTRE,
        LOW,
        HIGH,
        FLUX,
        STAT,
        STAT,
        SYST,
        SYST,
    ),
    "galprop": "Ref. experiment units\n=======\n"
    + rows(
        " Ab20 Probe MeV 1/cm2/sr/MeV flux {} {} {} {} 0.05 0.0 r 0.00 0.00 0.0 | 1.00 0.0 0.0 table 1",
        1e3 * CENTRE,
        1e3 * LOW,
        1e3 * HIGH,
        1e-7 * FLUX,
    ),
    "galprop, absolute": rows(
        "Ab20 Probe GeV 1/m2/sr/GeV flux {} {} {} {} {} {} a 1.0 0.0 0.0 | 0.0 0.0 0.0",
        CENTRE,
        LOW,
        HIGH,
        FLUX,
        TOTAL,
        TOTAL,
    ),
    "kiss": "#Y Quantity: e+\n#Columns: x, y, y statistical errors, y systematic errors\n"
    + rows("{} {} {} {} {} {} ", CENTRE, FLUX, STAT, STAT, SYST, SYST),
    "dashed header": "#Quantity: e+\n#E_lo - E_up - y - errSta_lo - errSta_up - errSys_lo - errSys_up\n"
    + rows("{} " * 7, LOW, HIGH, FLUX, STAT, STAT, SYST, SYST),
    "totals too": "# POSITRON\n# <E> Elo Eup y ystat_lo ystat_up ysyst_lo ysyst_up yerrtot_lo yerrtot_up\n"
    + rows("{} " * 10, CENTRE, LOW, HIGH, FLUX, STAT, STAT, SYST, SYST, TOTAL, TOTAL),
    "hepdata": '#: name: Table 1\n#: description: Positron flux\nE [GEV],E [GEV] LOW,E [GEV] HIGH,PHI [M**-2*SR**-1*S**-1*GEV**-1],stat +,stat -,"sys,a +","sys,a -",scale +,scale -\n'
    + rows("{},{},{},{},{},{},2.4%,-2.4%,3.2%,-3.2%", CENTRE, LOW, HIGH, FLUX, STAT, -STAT),
    "TeV and cm2": "Energy (TeV)\tFlux [TeV⁻¹ cm⁻² s⁻¹ sr⁻¹]\tError\n"
    + rows("{}\t{}\t{}", CENTRE / 1e3, FLUX / 10, TOTAL / 10),
    "rigidity": "R_min [GV],R_max [GV],flux [(m^2 sr s GV)^-1],stat,syst\n"
    + rows("{},{},{},{},{}", LOW, HIGH, FLUX, STAT, SYST),
    "weighted by E3": "E,E^3*flux,err\n"
    + rows("{},{},{}", CENTRE, CENTRE**3 * FLUX, CENTRE**3 * TOTAL),
    "weighted by E2": "energy_MeV,E2 flux [MeV/cm2/s/sr],sigma\n"
    + rows("{},{},{}", 1e3 * CENTRE, CENTRE**2 * FLUX / 10, CENTRE**2 * TOTAL / 10),
    "a row of units": "energy,flux,error\nTeV,1/(TeV m2 s sr),\n"
    + rows("{},{},{}", CENTRE / 1e3, 1e3 * FLUX, 1e3 * TOTAL),
    "zero stat, percent": "energy flux stat syst[%]\n" + rows("{} {} 0 5", CENTRE, FLUX),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return jp.read_data(tmp_path / name, **options)

    return read


def assert_is_the_sample(data):
    assert data.quantity == "positrons"
    np.testing.assert_allclose([data.value, data.error], [FLUX, TOTAL], rtol=1e-9)
    np.testing.assert_allclose(
        data.energy_bins(), (CENTRE, CENTRE) if data.e_low is None else (LOW, HIGH)
    )


@pytest.mark.parametrize("form", FORMS)
def test_formats(read, form):
    assert_is_the_sample(read(FORMS[form]))


def test_ecsv_as_astropy_writes_it(tmp_path):
    import astropy.units as u
    from astropy.table import QTable

    unit = u.Unit("TeV-1 cm-2 s-1 sr-1")
    table = QTable(
        {
            "e_min": LOW / 1e3 * u.TeV,
            "e_max": 1e3 * HIGH * u.MeV,
            "flux": FLUX / 10 * unit,
            "flux_err": TOTAL / 10 * unit,
        }
    )
    table["flux"].info.description = "a long description of the column, " * 5
    table.write(tmp_path / "data.ecsv")
    assert_is_the_sample(jp.read_data(tmp_path / "data.ecsv"))


def test_a_crdb_query_array():
    pairs = [(name, "f8", (2,)) for name in ("e_bin", "err_sta", "err_sys")]
    query = np.recarray(
        3,
        [
            ("quantity", "U32"),
            ("sub_exp", "U100"),
            ("e", "f8"),
            ("value", "f8"),
            ("is_upper_limit", "?"),
            *pairs,
        ],
    )
    query.quantity, query.sub_exp, query.e, query.value, query.is_upper_limit = (
        "e+",
        "Probe",
        CENTRE,
        FLUX,
        False,
    )
    query.e_bin, query.err_sta, query.err_sys = (
        np.c_[LOW, HIGH],
        np.c_[STAT, STAT],
        np.c_[SYST, SYST],
    )
    assert_is_the_sample(jp.read_data(query))


def test_bundled_tables():
    new, old = jp.read_data("ams02-2021"), jp.read_data("AMS02-2014")
    assert (len(new), len(old), new.value[-1], old.error[-1]) == (74, 72, 1.927e-8, 7.62e-8)
    assert new.error[-1] == approx(np.hypot(1.087e-8, 4.44e-9))


@pytest.mark.parametrize("seed", range(150))
def test_any_dress_gives_the_same_numbers(read, seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    edges = 10 * np.cumprod(rng.uniform(1.1, 2, rng.integers(3, 12)))
    flux = rng.uniform(8, 20, len(edges) - 1) / (edges[:-1] * edges[1:]) ** 1.5
    table = np.c_[edges[:-1], edges[1:], flux, flux * rng.uniform(0.01, 0.3, len(flux))]
    glue, order = pick(",", ";", "\t", " ", "   ", ", "), rng.permutation(4)
    names = np.array(
        [
            "E_low",
            "E_high",
            "Flux[GeV-1 m²^-1 s-1 sr-1]".replace("m²^-1", pick("m-2", "m^-2")),
            "Error",
        ]
    )
    body = [glue.join(f"{x:.15e}" for x in row[order]) for row in rng.permutation(table)]
    spelling = {"e": pick("e", "E", "D", "d"), ".": "." if "," in glue else pick(".", ",")}
    body = [line.translate(str.maketrans(spelling)) for line in body]
    body.insert(rng.integers(len(body)), pick("", "   ", glue * 3, "# a remark"))
    header = pick("", "# ") + pick(str, str.upper, str.lower)(glue.join(names[order]))
    lines = [
        pick("", "Positrons from Genève, 2011 to 2018", "Table 2"),
        header,
        *body,
        pick("", glue * 3),
    ]
    encoding = pick(
        "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman", "cp437"
    )
    text = pick("\n", "\r\n", "\r").join(lines)
    data = read(text.replace("-", pick("-", "−") if "utf" in encoding else "-").encode(encoding))
    np.testing.assert_allclose(
        np.c_[data.e_low, data.e_high, data.value, data.error], table, rtol=1e-13
    )


@pytest.mark.filterwarnings("ignore:.*implausible")
@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_file_never_crashes(read, form):
    rng, outcomes = np.random.default_rng(len(form)), set()
    for _ in range(60):
        raw = bytearray(FORMS[form].encode())
        for place in rng.integers(len(raw) - 9, size=2):
            raw[place : place + rng.integers(4)] = bytes(
                [rng.choice(list(b'\n\t ,;"#[(-.e9x\xff'))]
            )
        try:
            outcomes.add(bool(np.isfinite(read(bytes(raw)).value).all()))
        except jp.InputError as error:
            outcomes.add("data.txt" in str(error))
    assert outcomes == {True}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("6.25e-4", "nan", "line 3: .*NaN"),
        ("6.25e-4", "-6.25e-4", "line 3: .*negative"),
        ("6.25e-4", "", "line 3: a value is missing"),
        ("6.25e-4", "n/a", "line 3: 'n/a' is not a number"),
        ("10,20,4.5e-3,2e-4", "10,20", "line 2: 2 values, but 4"),
        ("10,20,4.5e-3,2e-4", "ten,twenty", "line 2: this line is neither"),
        ("\n20,", "\n#DIV/0!,", "line 3: '#DIV/0!' is not a number"),
        (",3e-5", "", "line 3: 3 values, but 4"),
        ("3e-5", "3e-5,7", "line 3: 5 values, but 4"),
        ("3e-5", "0", "line 3: the total error is zero"),
        ("20,40,", "15,40,", "line 3: this bin overlaps"),
        ("20,40,", "40,20,", "line 3: .*below its lower edge"),
        ("10,20", "-10,20", "line 2: .*not above 0"),
        ("e_low,e_high,flux,error\n", "", "line 1: no header .*--columns"),
        ("error", "flux2", "line 1: cannot tell .*--columns"),
        ("error", "note", "no error column"),
        ("e_low,e_high", "e_low [TeV],e_high [TeV]", "no unit; set it with --flux-unit"),
        ("flux", "flux [cm-2 s-1 GeV-1]", "not per steradian.*--flux-unit"),
        ("flux", "E^3 flux [GeV-1 m-2 s-1 sr-1]", "disagree on the power"),
        ("e_low", "# energies in TeV\ne_low", "the file says"),
        ("e_low", "# positrons and the positron fraction\ne_low", "--quantity"),
    ],
)
def test_faults_name_the_file_line_and_cure(read, old, new, message):
    with pytest.raises(jp.InputError, match=f"data.txt.*{message}"):
        read(CLEAN.replace(old, new))


def test_options_settle_a_header_that_does_not_match(read):
    text = "#Energy Bin [TeV] - Flux [cm^{-2} s^{-1} TeV^{-1}]\n" + rows(
        "{} {} {} {}", LOW / 1e3, HIGH / 1e3, FLUX / 10, TOTAL / 10
    )
    with pytest.raises(jp.InputError, match=r"4 columns.*--columns"):
        read(text)
    with pytest.raises(jp.InputError, match="not per steradian"):
        read(text, columns="e_low,e_high,value,error")
    assert_is_the_sample(
        read(text, columns="e_low,e_high,value,error", flux_unit="cm-2 s-1 TeV-1 sr-1")
    )


def test_one_of_several_data_sets(read):
    text = (
        crdb_rows()
        + crdb_rows(experiment="Other", scale=2)
        + crdb_rows("e+/e-+e+")
        + crdb_rows("B/C")
    )
    with pytest.raises(jp.InputError, match="choose one with --quantity"):
        read(text)
    with pytest.raises(jp.InputError, match=r"'Probe\(2020\)', 'Other'.*--experiment"):
        read(text, quantity="positrons")
    assert_is_the_sample(read(text, quantity="e+", experiment="probe"))
    assert read(text, quantity="positron-fraction").quantity == "positron-fraction"


@pytest.mark.parametrize(
    ("text", "name", "quantity"),
    [
        (CLEAN.replace("flux", "positron fraction"), "a.csv", "positron-fraction"),
        (CLEAN.replace("flux", "e- flux"), "a.csv", "electrons"),
        ("# ELECTRON+POSITRON\n" + CLEAN, "a.csv", "all-electrons"),
        ("# Flux of e+ + e-\n" + CLEAN, "a.csv", "all-electrons"),
        (CLEAN, "my_all_electrons.csv", "all-electrons"),
        (crdb_rows("POSITRON/ELECTRON+POSITRON"), "positrons.dat", "positron-fraction"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*implausible")
def test_other_quantities_are_recognised(read, text, name, quantity):
    assert read(text, name).quantity == quantity


def test_other_quantities_are_never_fitted_as_positrons(read):
    with pytest.raises(jp.InputError, match="holds 'electrons', not positrons"):
        read(crdb_rows("e-"), quantity="positrons")
    with pytest.warns(UserWarning, match="implausible"):
        unlabelled = read("energy,flux,error\n" + rows("{},{},{}", CENTRE, 15 * FLUX, TOTAL))
    with pytest.raises(jp.InputError, match="--quantity"):
        jp.Analysis(data=unlabelled)


def test_asymmetric_errors_and_upper_limits(read):
    data = read(
        "energy,flux,err-,err+,upper_limit\n14,4e-3,-1e-4,3e-4,0\n28,6e-4,,,1\n56,<8e-5,0,0,0\n"
    )
    assert (data.error_low[0], data.error_high[0], data.error[0]) == approx((1e-4, 3e-4, 2e-4))
    assert (data.upper_limit.tolist(), "2 upper limits" in str(data)) == ([False, True, True], True)


def test_gamma_ray_points_and_profiles(read):
    points = read(
        "e_ref [TeV],e2dnde [TeV cm-2 s-1],e2dnde_err,e2dnde_ul,is_ul\n10,2e-12,1e-13,nan,False\n50,nan,nan,5e-13,True\n"
    )
    assert (points.quantity, points.upper_limit.tolist()) == ("gamma-flux", [False, True])
    np.testing.assert_allclose(points.value, [2e-17, 2e-19])
    text = (
        "theta_min,theta_max,brightness [cm-2 s-1 deg-2],error\n0,1,2e-15,1e-16\n1,3,-1e-16,1e-16\n"
    )
    with pytest.raises(jp.InputError, match="--band"):
        read(text)
    profile = read(text, band=(8e3, 4e4), psf=0.2)
    np.testing.assert_allclose(profile.value, np.array([2e-15, -1e-16]) * (180 / np.pi) ** 2)


def test_size_limits(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(300_000_000)
    with pytest.raises(jp.InputError, match="limit of 200 MB"):
        jp.read_data(tmp_path / "huge.csv")
    with pytest.raises(jp.InputError, match="6000 points is over the limit"):
        read("energy,flux,error\n" + "".join(f"{n},1,1\n" for n in range(1, 6001)))
