"""Pulsar catalogues."""

import numpy as np
import pytest
from approx import approx

import jaxprop as jp

END = "@" + "-" * 20 + "\n"


# Invented pulsars, one for each rule.
RECORDS = [
    "PSRJ J0101+1001 ab12\nRAJ 01:01:30.5 2\nDECJ +10:01:12 3\nF0 4.0 1\nF1 -2.0E-13 5\nDIST_DM 0.14\nDIST_A 0.19 7\nPX 6.4 1\n",
    "PSRB B0200-00\nPSRJ J0202-0002\nRAJ 02:02:00\nDECJ -00:30:00\nP0 0.4 1\nP1 5.0E-14\nPX 3.47 36\nDIST_DM 0.16\n",
    "PSRJ J0303+3003\nELONG 50.0\nELAT 12.5\nP0 0.5\nP1 1.0E-14\nPX 2.0 9\nDIST_DM 0.9\nDIST_AMN 1.1\nDIST_AMX 1.7\n",
    "PSRJ J0404+4004\nRAJ 04:04\nDECJ +40:04\nP0 0.3\nP1 8.0E-15\nDIST_AMN 0.6\nDIST_AMX 1.0\n",
    "PSRJ J0505+5005\nRAJ 05:05\nDECJ +50:05\nP0 0.003\nP1 1.0E-20\nDIST_DM 0.5\n",
    "PSRJ J0606+6006\nRAJ 06:06\nDECJ +60:06\nP0 1.0\nDIST_DM 0.5\n",
    "PSRJ J0707+7007\nRAJ 07:07\nDECJ +70:07\nP0 1.0\nP1 1.0E-14\n",
    "PSRJ J0808+0808\nRAJ 08:08\nDECJ +08:08\nP0 1.0\nP1 1.0E-14\nDIST_DM 7.5\n",
    "PSRJ J0909+0909\nRAJ 09:09\nDECJ +09:09\nP0 1.0\nP1 -1.0E-16\nDIST_DM 1.5\n",
]


@pytest.fixture
def database(tmp_path):
    path = tmp_path / "psrcat.db"
    path.write_text("#CATALOGUE 0.1\n" + END.join(RECORDS) + END)
    return path


@pytest.mark.filterwarnings("ignore")
def test_derived_values_match_psrqpy(database):
    from psrqpy import QueryATNF

    query = QueryATNF(loadfromdb=str(database))
    expected = query.pandas.set_index("PSRJ")
    for source in (database, query, query.table):
        pulsars = jp.read_catalogue(source).pulsars
        assert len(pulsars) == 4
        for pulsar in pulsars:
            row = expected.loc[pulsar.name]
            np.testing.assert_allclose(
                [pulsar.age, pulsar.edot, pulsar.distance],
                [row.AGE, row.EDOT, 1e3 * row.DIST],
                1e-4,
            )
            np.testing.assert_allclose([pulsar.ra, pulsar.dec], [row.RAJD, row.DECJD], atol=1e-3)


def test_every_skipped_pulsar_has_its_reason(database):
    reasons = [reason for _, reason in jp.read_catalogue(database).skipped]
    assert reasons == [
        "recycled",
        "no age or period derivative",
        "no distance",
        "farther than 3000 pc",
        "not spinning down",
    ]
    wider = jp.read_catalogue(
        database,
        recycled=True,
        max_age=np.inf,
        overrides={"J0707+7007.distance": 300, "b0200-00.age": 2e5},
    )
    assert (len(wider), wider.pulsars[1].age) == (6, 2e5)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,distance,age,edot\nGém,250,342000,3.25e34\n", "utf-8"),
        (
            "Nearby pulsars\r\n\r\nNAME;Dist (kpc);Age [kyr];EDOT\r\nGém;0,25;342;3,25D34\r\n;;;\r\n",
            "cp1252",
        ),
        ("pulsar\tdistance_pc\tage_myr\tenergy\nGém\t250\t0.342\t1.23468e49\n", "utf-16"),
    ],
)
def test_plain_tables_and_the_papers_energy(tmp_path, text, encoding):
    (tmp_path / "pulsars.csv").write_bytes(text.encode(encoding))
    (pulsar,) = jp.read_catalogue(tmp_path / "pulsars.csv").pulsars
    assert (pulsar.name, pulsar.distance, pulsar.age) == ("Gém", 250, approx(3.42e5))
    assert pulsar.energy == approx(1.23e49, rel=5e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,distance,age,edot\na,250,1e5,1e34\nb,-3,1e5,1e34\n", "line 3: DIST must be above 0"),
        ("name,distance,age,edot\na,250,1e5,1e34\na,300,1e5,1e34\n", "line 3: a is listed twice"),
        ("name,distance,age,edot\na,250,1e5,1e34\nb,300,1e5\n", "line 3: 3 values"),
        ("name,distance [ly],age,edot\na,250,1e5,1e34\n", "line 1: the unit"),
        ("PSRJ J0101+1001\nP0 fast\n", "line 2: P0: 'fast' is not a number"),
    ],
)
def test_faulty_tables_name_their_line(tmp_path, text, message):
    (tmp_path / "pulsars.csv").write_text(text)
    with pytest.raises(jp.InputError, match=message):
        jp.read_catalogue(tmp_path / "pulsars.csv")
