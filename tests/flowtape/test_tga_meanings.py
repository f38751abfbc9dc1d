"""What the columns of a thermobalance's file mean. Every file here is written from one known run."""

import datetime
from pathlib import Path

import numpy as np
import pytest

import ceo
from flowtape import read_tga

TIME = np.arange(0, 3001, 100.0)  # s
CELSIUS = 30 + TIME / 6
STEP = 1 / (1 + np.exp(-(CELSIUS - 330) / 18))
ALPHA = (STEP - STEP[0]) / (STEP[-1] - STEP[0])
LEFT = 1 - 0.7 * ALPHA
MG = 10 * LEFT
BASE = {"Time (s)": TIME, "Temperature (°C)": CELSIUS}


def table(columns, separator="\t"):
    rows = zip(*(np.broadcast_to(values, TIME.shape).tolist() for values in columns.values()), strict=True)
    lines = [[cell if isinstance(cell, str) else f"{cell:.9g}" for cell in row] for row in rows]
    return "".join(separator.join(line) + "\n" for line in [columns, *lines])


@pytest.fixture
def read(tmp_path):
    def read(columns, header="", footer="", codec="utf-8", **options):
        (tmp_path / "run.txt").write_bytes(f"{header}\n{table(columns)}{footer}".encode(codec))
        return read_tga(tmp_path / "run.txt", **options)

    return read


@pytest.fixture
def read_book(tmp_path):
    import openpyxl

    def read(formats=(), **sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
            for cells, number_format in dict(formats).items():
                for (cell,) in page[cells]:
                    cell.number_format = number_format
        book.save(tmp_path / "run.xlsx")
        return read_tga(tmp_path / "run.xlsx")

    return read


def rows_of(columns, part=slice(None)):
    return [
        list(columns),
        *zip(*(np.array(values)[part].tolist() for values in columns.values()), strict=True),
    ]


def assert_is_the_run(curve, time=TIME, left=LEFT):
    np.testing.assert_allclose(curve.time, time, atol=1e-3)
    np.testing.assert_allclose(curve.temperature, CELSIUS + 273.15, atol=1e-5)
    np.testing.assert_allclose(curve.mass, left, atol=1e-6)


@pytest.mark.parametrize(
    "header",
    [
        "# Weight: 10 mg",
        "Sample Weight:\t10.000[mg]",
        "#SAMPLE MASS /mg:10,000\n#REFERENCE MASS /mg:3\n#SAMPLE CRUCIBLE MASS /mg:180",
        "Sample Holder:\n Weight: 180 mg\nSample:\n  pine, 10.0000 mg",
        "Pan Mass\t250 mg\nSample Mass\t0.01 g",
        "Size\t10000\tµg",
        "m0 = 10 mg",
        "Sample name: pine 5 mg\nSample 1 weight: 10 ± 0.1 mg",
        "Einwaage: 10,0 mg",
        "Masse molaire : 18 g\nMasse initiale : 10 mg",
        "Masa de la muestra (mg);10",
        "Масса образца, мг: 10",
        "試料重量\t10.0\tmg",
    ],
)
def test_the_header_gives_the_mass_of_the_sample(read, header):
    assert_is_the_run(read(BASE | {"TG (mg)": MG + 230}, header))


@pytest.mark.parametrize("offset", [-300, -15, -10, -9.5, -8.5, -5, 0, 2, 44, 5000])
@pytest.mark.parametrize(("title", "scale"), [("TG (mg)", 1), ("TG/µg", 1e3), ("Δm (g)", 1e-3)])
def test_an_offset_of_the_balance_is_taken_out(read, offset, title, scale):
    columns = BASE | {title: (MG + offset) * scale}
    assert_is_the_run(read(columns, "Initial Mass : 10 mg"))
    assert_is_the_run(read(columns, sample_mass=10))


@pytest.mark.parametrize("readings", [MG + 230, MG - 40, MG, MG / 1e3, MG * 1e3, LEFT, 100 * LEFT])
def test_readings_with_no_unit_are_held_against_the_header(read, readings):
    assert_is_the_run(read(BASE | {"TG": readings}, "Initial Mass : 10 mg"))


@pytest.mark.parametrize(
    "columns",
    [
        {"Mass loss (%)": 70 * ALPHA},
        {"Mass loss (%)": -70 * ALPHA},
        {"Mass loss/%": 100 * LEFT},
        {"Masseverlust/mg": 7 * ALPHA},
        {"Perte de masse (mg)": 54 + 7 * ALPHA},
        {"失重/%": 70 * ALPHA},
        {"dm (mg)": MG - 10, "dm/dt (mg/s)": -ALPHA},
        {"Delta m(mg)": MG - 10, "TGA_RAW(mg)": 1.1 * MG + 3},
        {"TG (mg)": MG + 0.5, "TG (%)": 100 * LEFT},
        {"Sample mass (mg)": 10, "Mass (mg)": MG},
        {"Sample mass (mg)": ["10"] + [""] * 30, "Mass (mg)": MG},
        {"Mass loss (mg/mg)": 0.7 * ALPHA},
        {"1-m/m0": 0.7 * ALPHA},
        {"Δm/m0": -0.7 * ALPHA},
        {"Conversion": ALPHA, "Weight (mg)": MG},
    ],
)
def test_forms_of_the_mass(read, columns):
    assert_is_the_run(read(BASE | columns, "Sample mass: 10 mg"))


@pytest.mark.parametrize(
    ("title", "scale", "options"),
    [
        ("Conversion", 1, {}),
        ("Conversion", 100, {}),
        ("α", 1, {}),
        ("alpha [-]", 1, {}),
        ("Umsatz/%", 100, {}),
        ("Degree of conversion (%)", 100, {}),
        ("(m0-m)/(m0-mf)", 1, {}),
        ("Value [%]", 100, {}),
        ("X", 1, {"mass_column": "X"}),
    ],
)
def test_a_conversion_counts_what_has_gone(read, title, scale, options):
    assert_is_the_run(read(BASE | {title: scale * ALPHA}, **options), left=1 - ALPHA)


def test_a_column_in_per_cent_shows_an_offset_that_no_header_does(read):
    assert_is_the_run(read(BASE | {"Weight (mg)": MG + 30, "Mass loss (%)": 70 * ALPHA}))
    assert_is_the_run(read(BASE | {"TG (mg)": MG - 10, "TG (%)": -70 * ALPHA}))
    assert_is_the_run(read(BASE | {"Weight (mg)": MG, "Mass loss (% daf)": 80 * ALPHA}))
    assert_is_the_run(read(BASE | {"Weight (mg)": MG, "Mass loss (%)": 100 * ALPHA}))


def test_a_conversion_may_start_partway_or_be_given_as_what_is_left(read):
    assert_is_the_run(read(BASE | {"Conversion": 0.3 + 0.7 * ALPHA}), left=1 - ALPHA)
    assert_is_the_run(read(BASE | {"1-α": 1 - ALPHA, "ln(1-α)": -ALPHA}), left=1 - ALPHA)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"Mass gain (%)": 20 * ALPHA}, {}),
        ({"Mass (mg)": 10 + 2 * ALPHA}, {}),
        ({"Mass loss/%": 100 + 20 * ALPHA}, {}),
        ({"TG (%)": 20 * ALPHA}, {"rise": "gain"}),
    ],
)
def test_a_gain_stays_a_gain(read, columns, options):
    assert_is_the_run(read(BASE | columns, **options), left=1 + 0.2 * ALPHA)


@pytest.mark.parametrize(
    ("measured", "other"),
    [
        ("Temperature(°C)", "TEMP_NOM_SAMPLE(°C)"),
        ("Temperature (°C)", "Sample Temp. Setpoint (°C)"),
        ("Temp (°C)", "SampleTempSP (°C)"),
        ("Temp PV (°C)", "Temp SV (°C)"),
        ("Temperature (°C)", "TEMP_CJR_SAMPLE (°C)"),
        ("Furnace temperature (°C)", "Program temperature (°C)"),
        ("T (°C)", "Tset (°C)"),
        ("Isttemperatur/°C", "Probensolltemperatur/°C"),
        ("Température échantillon (°C)", "Température du four (°C)"),
        ("Température (°C)", "Consigne température échantillon (°C)"),
        ("Temperatura de la muestra (°C)", "Temperatura programada (°C)"),
        ("Температура образца, °С", "Температура печи, °С"),
        ("样品温度/℃", "设定温度/℃"),
    ],
)
def test_the_measured_temperature_is_taken_and_the_other_is_named(read, measured, other):
    curve = read({"Time (s)": TIME, other: CELSIUS + 8, measured: CELSIUS, "Mass (mg)": MG})
    assert_is_the_run(curve)
    assert curve.unused_columns == (other,) and other in str(curve)


def test_a_set_point_alone_is_noted(read):
    assert "may differ" in read({"t (s)": TIME, "Set temperature (°C)": CELSIUS, "m (mg)": MG}).notes[0]


def clock(spelling, start):
    moments = (datetime.datetime(2024, 2, 28) + datetime.timedelta(seconds=start + t) for t in TIME)
    return [format(moment, spelling) for moment in moments]


@pytest.mark.parametrize(
    ("title", "spelling", "start", "first"),
    [
        ("Time", "%H:%M:%S", 85000, 85000),
        ("Time", "%I:%M:%S %p", 45000, 45000),
        ("Time (mm:ss)", "%M:%S", 2000, 2000),
        ("Time", "%M:%S.0", 0, 0),
        ("Timestamp", "%Y-%m-%dT%H:%M:%S", 85000, 0),
        ("Zeit", "%d.%m.%Y %H:%M:%S", 85000, 0),
    ],
)
def test_a_clock_may_come_round(read, title, spelling, start, first):
    columns = {title: clock(spelling, start), "T (°C)": CELSIUS, "m (mg)": MG}
    assert_is_the_run(read(columns), time=first + TIME)
    assert_is_the_run(read(columns | {"Elapsed (s)": TIME}))


@pytest.mark.parametrize(
    ("columns", "header", "cause", "options"),
    [
        (BASE | {"TG (mg)": MG - 40}, "", "offset.*--sample-mass", {"sample_mass": 10}),
        (BASE | {"TG (mg)": MG - 5}, "", "offset.*--sample-mass", {"sample_mass": 10}),
        (BASE | {"Delta m (mg)": MG + 44}, "", "offset.*--sample-mass", {"sample_mass": 10}),
        (BASE | {"TG (mg)": MG}, "Weight: 180 mg", "that weight is wrong", {"sample_mass": 10}),
        (BASE | {"TG": MG + 85}, "Sample mass: 10 mg", "offset.*--mass-unit", {"mass_unit": "mg"}),
        (BASE | {"TG (%)": 70 * ALPHA}, "", "rises by 70 %.*--rise", {"rise": "loss"}),
        (BASE | {"Δm (mg)": 7 * ALPHA}, "Size: 10 mg", "rises by 70 %.*--rise", {"rise": "loss"}),
        (BASE | {"Conversion (%)": 0.7 * ALPHA}, "", "suit its unit", {"mass_unit": "fraction"}),
        (BASE | {"Mass loss (fraction)": 70 * ALPHA}, "", "--mass-unit", {"mass_unit": "%"}),
        (
            BASE | {"Sample temp. XY (°C)": CELSIUS + 8, "m (mg)": MG},
            "",
            "could each be the temperature",
            {"temperature_column": 2},
        ),
        (
            {"Time": clock("%M:%S", 0), "T (°C)": CELSIUS, "m (mg)": MG},
            "",
            "or hours and minutes",
            {"time_unit": "s"},
        ),
    ],
)
def test_a_doubt_names_its_cause_and_the_flag_that_settles_it(read, columns, header, cause, options):
    with pytest.raises(ceo.InputError, match=cause):
        read(columns, header)
    assert_is_the_run(read(columns, header, **options))


def test_a_refusal_gives_the_true_reason(read):
    with pytest.raises(ceo.InputError, match="no column of mass"):
        read({"T (°C)": CELSIUS, "DSC (mW)": ALPHA})
    with pytest.raises(ceo.InputError, match="--sample-mass"):
        read({"Time(min)": TIME / 60, "TEMP（℃）": CELSIUS, "TG(mg)": MG - 10}, codec="cp932")
    with pytest.raises(ceo.InputError, match="'Sample temperature' holds no plain numbers"):
        read(BASE | {"Sample temperature": [f"{c:.0f} °C" for c in CELSIUS], "m (mg)": MG})


def test_a_report_may_give_its_run_again_in_per_cent(read):
    def again(left):
        return "\nCurve Values:\n" + table(BASE | {"Value [%]": 100 * left})

    curve = read(BASE | {"Value [mg]": MG}, footer=again(LEFT))
    assert_is_the_run(curve)
    assert "repeats the run" in curve.notes[0]
    with pytest.raises(ceo.InputError, match="different headings"):
        read(BASE | {"Value [mg]": MG}, footer=again(1 - 0.6 * ALPHA))


@pytest.mark.parametrize(
    ("title", "values", "formats"),
    [
        ("Mass loss (%)", 1 - LEFT, {"C2:C40": "0.00%"}),
        ("Mass loss", 1 - LEFT, {"C2:C40": "0\\ %"}),
        ("Mass fraction lost", 1 - LEFT, {"C2:C40": "0%"}),
        ("Mass loss (%)", 1 - LEFT, {"C2:C20": "0.0%"}),
        ("Mass loss", 70 * ALPHA, {"C2:C40": '0.0" %"'}),
        ("Mass loss (%)", 70 * ALPHA, {"C2:C40": "0.0\\%"}),
    ],
)
def test_per_cent_formats_of_a_workbook(read_book, title, values, formats):
    assert_is_the_run(read_book(formats, run=rows_of(BASE | {title: values})))


@pytest.mark.parametrize(
    ("number_format", "day"),
    [("h:mm:ss", 0), ("[h]:mm:ss", 0), ("mm:ss.0", 0), ("h:mm AM/PM", 0), ("dd.mm.yyyy hh:mm", 45000.9)],
)
def test_time_formats_of_a_workbook(read_book, number_format, day):
    time = 36 * TIME  # 30 h
    rows = rows_of({"Time (min)": day + time / 86400, "T (°C)": CELSIUS, "m (mg)": MG})
    assert_is_the_run(read_book({"A2:A40": number_format}, run=rows), time=time)


def test_formats_of_an_old_workbook():
    """Its time is in the format h:mm:ss, and its loss in 0.00%."""
    assert_is_the_run(read_tga(Path(__file__).with_name("awkward") / "formats.xls"), time=36 * TIME)


def test_a_format_that_cannot_be_meant_is_refused(read_book):
    with pytest.raises(ceo.InputError, match=r"the time .* is written as per cent"):
        read_book({"A2:A40": "0%"}, run=rows_of(BASE | {"m (mg)": MG}))


def test_a_wide_sheet_is_read_to_its_last_column(read_book):
    spectrum = {f"m/z {k}": 1e-9 + 0 * TIME for k in range(270)}
    columns = {"t (s)": TIME, "Furnace (°C)": CELSIUS + 9, "m (mg)": MG, **spectrum, "Sample (°C)": CELSIUS}
    assert_is_the_run(read_book(run=rows_of(columns)))
    with pytest.raises(ceo.InputError, match="2,000 columns"):
        read_book(run=[[None] * 2000 + [1]])


def test_the_sheets_of_a_workbook_make_one_run(read_book):
    columns = BASE | {"Weight change (mg)": MG - 10}
    ramp, hold = rows_of(columns, slice(20)), rows_of(columns, slice(20, None))
    details = [["Pan mass", 250.5, "mg"], ["Sample mass", 0.01, "g"]]
    assert_is_the_run(read_book(details=details, ramp=ramp, hold=hold))
    hold[0][1] = "Temperature"
    with pytest.raises(ceo.InputError, match=r"sheet 'hold'.*has no unit"):
        read_book(details=details, ramp=ramp, hold=hold)
    with pytest.raises(ceo.InputError, match=r"sheet 'hold'.*has no unit"):
        read_book(log=[[1, 2]] * 50, hold=hold)
