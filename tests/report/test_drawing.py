"""Axes, ticks and legends, on charts that are made up for the purpose."""

import datetime as dt
import io

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import date2num

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.grids.grid import VERTICAL, Axis, Grid
from enkf_tasks.report import rasters
from enkf_tasks.report.charts import Curve, CurveChart, Scale
from enkf_tasks.report.drawing import draw

DAY = 86400


def chart(y, x=None, labels=("a",), **more):
    x = x or Scale(0, 1, "time")
    curves = [Curve(label, np.linspace(x.low, x.high, len(y)), np.array(y, float), "red") for label in labels]
    return CurveChart(name="made_up", title="Made up", x=x, curves=curves, **more)


def ticks(axis):
    """Return the text at each tick that lies within the axis."""
    low, high = sorted(axis.get_view_interval())
    found = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    return {at: label.get_text() for at, label in found if low <= at <= high}


@pytest.mark.parametrize(
    ("calendar", "start", "days", "expected"),
    [
        ("360_day", "2001-01-21", 90, {10: "Feb 2001", 40: "Mar 2001", 70: "Apr 2001"}),
        ("360_day", "2001-02-28", 5, {0: "28 Feb", 1: "29 Feb", 2: "30 Feb", 3: "1 Mar"}),
        ("proleptic_gregorian", "2001-01-21", 1200, {345: "2002", 710: "2003", 1075: "2004"}),
        ("noleap", "0001-01-01", 1100, {0: "1", 365: "2", 730: "3", 1095: "4"}),
        ("noleap", "2001-01-21T18:00", 0.75, {0: "18:00", 0.125: "21:00", 0.25: "22 Jan", 0.375: "03:00"}),
    ],
)
def test_dates_are_marked_on_the_runs_own_calendar(calendar, start, days, expected):
    clock = Clock(start, Duration(DAY), 1, calendar)
    axis = draw(chart([1, 2], Scale(0, days * DAY, "time", clock=clock))).axes[0].xaxis
    found = {at - axis.get_view_interval()[0]: text for at, text in ticks(axis).items()}
    assert dict(list(found.items())[:4]) == expected


def test_everyday_dates_are_matplotlibs_own_so_that_a_user_can_zoom_in():
    clock = Clock("2001-01-21", Duration(DAY), 1, "proleptic_gregorian")
    axes = draw(chart([1, 2], Scale(0, 900 * DAY, "time", clock=clock))).axes[0]
    assert axes.lines[0].get_xdata()[0] == date2num(dt.datetime(2001, 1, 21))
    axes.set_xlim(dt.datetime(2002, 3, 1), dt.datetime(2002, 3, 3))
    assert ticks(axes.xaxis)[date2num(dt.datetime(2002, 3, 2))] == "2 Mar"


@pytest.mark.parametrize(
    "y", [[0, 0], [7, 7], [1e-12, 3e-12], [-4e5, 9e5], [293.001, 293.002], [1, np.inf, 1e305, np.nan, 2]]
)
def test_every_text_lies_within_the_figure_and_the_ticks_say_their_value(y):
    figure = draw(chart(y, labels=["free run", "a" * 200, "_hidden", r"$\nosuch{$"]))
    FigureCanvasAgg(figure).draw()
    axis = figure.axes[0].yaxis
    power = float(axis.get_offset_text().get_text().replace("\N{MINUS SIGN}", "-") or 1)
    said = {at: float(text.replace("\N{MINUS SIGN}", "-")) * power for at, text in ticks(axis).items()}
    assert len(said) >= 2
    np.testing.assert_allclose(list(said.values()), list(said), atol=1e-6 * np.ptp(list(said)), rtol=0)
    assert [text.get_text() for text in figure.legends[0].get_texts()][2:] == ["_hidden", r"$\nosuch{$"]
    labels = [label for label in axis.get_majorticklabels() if label.get_position()[1] in said]
    for text in [*labels, *figure.legends[0].get_texts(), *figure.texts, figure.axes[0].xaxis.label]:
        assert figure.bbox.count_contains(text.get_window_extent().corners()) == 4, text


@pytest.mark.parametrize(
    ("y", "scale"), [([1, 2, 3], "linear"), ([1, 1e-3, 1e-6, 1e-9], "log"), ([1e-6, 0, 1e-6, 1], "linear")]
)
def test_magnitudes_are_in_logarithms_if_they_span_orders_and_else_start_at_zero(y, scale):
    axes = draw(chart(y, magnitudes=True)).axes[0]
    assert axes.get_yscale() == scale and axes.get_ylim()[0] == (1e-9 if scale == "log" else 0)


def test_the_users_settings_neither_change_a_figure_nor_are_changed():
    def picture():
        draw(chart([1, 2])).savefig(file := io.BytesIO(), format="rgba")
        return file.getvalue()

    usual = picture()
    with matplotlib.rc_context(
        {"text.usetex": True, "font.size": 30, "axes.grid": True, "lines.marker": "x"}
    ):
        before = dict(matplotlib.rcParams.copy())
        assert picture() == usual
        assert dict(matplotlib.rcParams.copy()) == before


def test_uneven_depths_are_drawn_to_scale_and_downwards():
    depth = Axis("depth", 3, VERTICAL, np.array([5.0, 15, 105]), attributes={"positive": "down"})
    raster = rasters.of_axes(Grid((Axis("x", 2, "x", np.array([1.0, 0])), depth)), 150 * 100)
    assert (raster.scales[0].low, raster.scales[0].high) == (150, 0)
    pixels = raster.pixels(np.array([[[10, 11], [20, 21], [30, 31]]]))[0]
    assert pixels[::-1, 0].tolist() == [11] * 10 + [21] * 50 + [31] * 90
    positions, shown = raster.shown_cells()
    cells = zip(positions["depth"], positions["x"], pixels.ravel()[shown], strict=True)
    assert list(cells) == [(5, 1, 10), (5, 0, 11), (15, 1, 20), (15, 0, 21), (105, 1, 30), (105, 0, 31)]
