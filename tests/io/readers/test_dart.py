import numpy as np
import pytest
import xarray as xr

import xda
from xda.errors import FileError, ObservationError

HEADER = """ obs_sequence
obs_type_definitions
  2
  4 GPSRO_REFRACTIVITY
  15 FLOAT_TEMPERATURE
  num_copies: 2  num_qc: 1
  num_obs: {size}  max_num_obs: 9
truth
NCEP BUFR observation
Data QC
  first: 1  last: {size}
"""


def record(
    value="2.5D+01", qc=0, place="loc3d\n 3.141592653589793 -0.5 850.0 2", kind=4, day=153005
):
    extra = "gpsroref 1\n 1.0 2.0 3.0\n GPSREF\n" if kind == 4 else ""
    return f"7.0\n{value}\n{qc}\n-1 2 -1\nobdef\n{place}\nkind\n{kind}\n{extra}3600 {day}\n0.25d0\n"


def sequence(*records):
    body = "".join(f" OBS {number}\n{one}" for number, one in enumerate(records, 1))
    return HEADER.format(size=len(records)) + body


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "obs").write_bytes(text.encode(encoding))
        return xda.open_observations(tmp_path / "obs", **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_record_is_converted(read, encoding, newline):
    row = read(sequence(record()).replace("\n", newline), encoding).isel(obs=0)
    assert (row.value, row.error, row.dart_truth, row.pressure) == (25, 0.5, 7, 850)
    assert (row.lon, row.lat) == pytest.approx((180, -28.64788976))
    assert row.pressure.units == "Pa"
    assert row.time == np.datetime64("2019-12-01T01:00")


def test_vertical_codes_and_the_pole(read):
    cases = [(3, 4), (3, 15), (-1, 4), (1, 4), (-2, 4)]
    obs = read(sequence(*(record(place=f"loc3d\n0 1.5707964 9 {c}", kind=k) for c, k in cases)))
    for row, name in enumerate(["height", "depth", "elevation", "level"]):
        np.testing.assert_array_equal(obs[name], np.where(np.arange(5) == row, 9, np.nan))
    assert (obs.lat == 90).all()


def test_flags_and_missing_values(read):
    text = sequence(record(qc=3), record(qc=4), record(value="-888888.0"), record("1.5-100"))
    assert read(text).status.values.tolist() == [0, 11, 0, 0]
    assert read(text, max_qc=2).status.values.tolist() == [11, 11, 0, 0]
    np.testing.assert_array_equal(read(text).value, [25, 25, np.nan, 1.5e-100])


def test_identity_observations_of_a_toy_model(read):
    row = read(sequence(record(place="loc1d\n0.25", kind=-3, day=2))).isel(obs=0)
    assert (row.quantity, row.x, row.state_index) == ("IDENTITY", 0.25, 3)
    assert row.time == pytest.approx(2 + 1 / 24)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary"),
        (sequence(record(), record()).split(" OBS 2")[0], "header says 2"),
        (sequence(record())[:-7], "observation 1"),
        (sequence(record(kind=5)), r"types \[5\]"),
        (sequence(record(place="loc3d\n0 0 0 7")), "vertical codes"),
        (sequence(record()).replace("NCEP BUFR observation", "other"), "no copy named"),
        (" obs_sequence\n", "header"),
    ],
)
def test_faulty_files_are_refused(read, text, message):
    with pytest.raises((FileError, ObservationError), match=message):
        read(text)


@pytest.mark.parametrize(
    ("dim", "coords"),
    [
        ("level", {}),
        ("level", {"level": [1, 2, 3]}),
        ("level", {"level": ("level", [900.0, 700, 500], {"units": "hPa"})}),
        ("bottom_top", {}),
        ("depth", {"depth": [5.0, 15, 40]}),
        ("lev", {"lev": [0.2, 0.5, 0.9]}),
        ("k", {"pressure": (("k", "lat", "lon"), np.full((3, 2, 2), 5e4), {"units": "Pa"})}),
    ],
)
def test_levels_count_from_one(read, dim, coords):
    obs = read(
        sequence(record(place="loc3d\n 0.01 0.01 2.0 1")), quantities={"GPSRO_REFRACTIVITY": "t"}
    )
    field = np.array([10.0, 20, 30])[:, None, None] * np.ones((3, 2, 2))
    state = xr.Dataset(
        {"t": ((dim, "lat", "lon"), field)}, {"lat": [0.0, 1], "lon": [0.0, 1], **coords}
    )
    assert xda.observe(state, obs).item() == pytest.approx(20)


@pytest.mark.parametrize("kind", ["TEMPERATURE", "XCTD_TEMPERATURE", "BATS_OXYGEN"])
def test_ocean_types_have_depths(read, kind):
    text = sequence(record(place="loc3d\n 0 0 100.0 3", kind=15))
    assert read(text.replace("FLOAT_TEMPERATURE", kind)).depth.item() == 100


def test_the_incoming_qc_is_found_by_name(read):
    text = sequence(record(qc="120\n0"), record(qc="0\n9")).replace("num_qc: 1", "num_qc: 2")
    assert read(text.replace("Data QC", "Report type\nData QC")).status.values.tolist() == [0, 11]
