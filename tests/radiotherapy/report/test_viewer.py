"""The page in a real browser."""

import os

import numpy as np
import pytest
import scipy.sparse

from tests.radiotherapy.report.browser import CHROMIUM, Browser
from torchsfp.radiotherapy import Case, evaluate
from torchsfp.radiotherapy.case.anatomy import Anatomy
from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.report.dose_slice import slice_figure
from torchsfp.radiotherapy.report.page import write_report

pytestmark = pytest.mark.skipif(not CHROMIUM or os.name != "posix", reason="needs Chromium")

GRID, SIZE = (7, 9, 11), (5, 3, 2)
Z, Y, X = np.indices(GRID)
DOSE = 1 + 5 * X + Z + 0.11 * Y  # different in every voxel
NAME = "</script><img src=x onerror=alert(1)>\"'&amp; <!-- 脊髄"
TARGET = (abs(Z - 3) <= 1) & (abs(Y - 4) <= 1) & (X == 9)
AXES = [(2, 1), (2, 0), (1, 0)]  # horizontal and vertical, for each plane


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    structures = {"T": TARGET, NAME: (X == 0) & (Y == 0)}
    case = Case(DOSE.reshape(-1, 1), structures, grid_shape=GRID, voxel_size_mm=SIZE)
    return written(evaluate(case, "T: Min >= 48 Gy", [1]), tmp_path_factory.mktemp("report"))


@pytest.fixture
def page(browser, report):
    show(browser, report)
    yield browser
    assert not browser.seen("Runtime.exceptionThrown", "Log.entryAdded")


def written(outcome, folder):
    write_report(outcome, folder / "report.html", {"slice": slice_figure(outcome)})
    return folder / "report.html"


def show(browser, path):
    browser.open(path)
    browser.wait_for("!document.getElementById('viewer').hidden")


def texts(page, selector):
    return page.run(f"[...document.querySelectorAll('{selector}')].map((e) => e.textContent)")


def is_visible(page, selector):
    return page.run(f"document.querySelector('{selector}').checkVisibility()")


def box(page, selector, number=0):
    return page.run(f"""(() => {{
        const element = document.querySelectorAll('{selector}')[{number}];
        element.scrollIntoView({{block: "center"}});
        const box = element.getBoundingClientRect();
        return [box.left, box.top, box.width, box.height];
    }})()""")


def click_on(page, selector, text):
    left, top, width, height = box(page, selector, texts(page, selector).index(text))
    page.click(left + width / 2, top + height / 2)


def on_canvas(page, plane, place):
    """Where a place belongs if each plane is centred, and a millimetre is equally long in all."""
    left, top, width, height = box(page, "canvas", plane)
    extents = np.multiply(GRID, SIZE)
    scale = min(min(width / extents[h], height / extents[v]) for h, v in AXES)
    x, y = (scale * ((place[a] + 0.5) * SIZE[a] - extents[a] / 2) for a in AXES[plane])
    return (left, top), (width / 2 + x, height / 2 + (-y if plane else y))


def on_screen(page, plane, place):
    return np.add(*on_canvas(page, plane, place)).tolist()


def pixel(page, plane, place):
    _, (x, y) = on_canvas(page, plane, place)
    # From a copy, since Chromium logs a warning when one canvas is read often.
    return page.run(f"""(() => {{
        const copy = new OffscreenCanvas(1, 1).getContext("2d");
        copy.drawImage(document.querySelectorAll("canvas")[{plane}], {-int(x)}, {-int(y)});
        return [...copy.getImageData(0, 0, 1, 1).data];
    }})()""")


def reading(z, y, x):
    return f"{DOSE[z, y, x]:.2f} Gy at x = {2 * x} mm, y = {3 * y} mm, z = {5 * z} mm"


def test_it_opens_at_the_target_and_loads_nothing(page, report):
    assert texts(page, ".pane p") == [
        "Axial 4 of 7, z = 15 mm",
        "Coronal 5 of 9, y = 12 mm",
        "Sagittal 10 of 11, x = 18 mm",
    ]
    assert texts(page, "output") == [reading(3, 4, 9) + "\nT"] * 3
    urls = [sent["request"]["url"] for sent in page.seen("Network.requestWillBeSent")]
    assert [url for url in urls if not url.startswith("data:")] == [report.as_uri()]
    assert not is_visible(page, "figure")


@pytest.mark.parametrize(("plane", "place"), [(0, (3, 1, 2)), (1, (6, 4, 0)), (2, (0, 8, 9))])
def test_the_pointer_reads_the_dose_and_a_click_moves_the_planes(page, plane, place):
    page.mouse("Moved", *on_screen(page, plane, place))
    assert texts(page, "output")[plane] == reading(*place) + "\n"
    page.click(*on_screen(page, plane, place))
    assert texts(page, "output") == [reading(*place) + "\n"] * 3


def test_the_wheel_the_keys_and_the_slider_scroll(page):
    point = on_screen(page, 0, (3, 4, 9))
    page.click(*point)
    for delta, z in [(-100, 4), (-100, 5), (100, 4)]:
        page.mouse("Wheel", *point, deltaX=0, deltaY=delta)
        page.wait_for(f"document.querySelector('.pane input').value == {z}")
        assert texts(page, "output")[0].startswith(reading(z, 4, 9))
    for key, code, z in [("ArrowDown", 40, 3), ("End", 35, 6), ("ArrowUp", 38, 6), ("Home", 36, 0)]:
        page.press(key, code)
        assert texts(page, "output")[0].startswith(reading(z, 4, 9))
    left, top, _, height = box(page, ".pane input", 2)
    page.click(left + 2, top + height / 2)
    page.press("ArrowRight", 39)
    assert texts(page, "output")[2].startswith(reading(0, 4, 1))


def test_the_wash_runs_from_blue_to_red_and_follows_the_slice(page):
    *cold, _ = pixel(page, 0, (3, 1, 1))
    *hot, _ = pixel(page, 0, (3, 1, 10.3))
    assert cold[2] > 1.3 * max(cold[:2]) and hot[0] > max(128, 3 * max(hot[1:]))
    assert pixel(page, 2, (1, 1, 9))[0] > 128
    page.click(*on_screen(page, 0, (3, 4, 0)))
    red, _, blue, _ = pixel(page, 2, (1, 1, 0))
    assert blue > red


def test_isodose_lines_and_outlines_lie_where_they_belong(page):
    for layer in ("Colour wash", "Crosshair"):
        click_on(page, "label", layer)
    crossing = (24 - DOSE[3, 1, 0]) / 5
    assert pixel(page, 0, (3, 1, crossing))[3] > 100
    assert (
        pixel(page, 0, (3, 1, crossing + 0.2))[3] == pixel(page, 0, (3, 1, crossing - 0.2))[3] == 0
    )
    click_on(page, "label", "24 Gy")
    assert pixel(page, 0, (3, 1, crossing))[3] == 0
    red, _, blue, alpha = pixel(page, 0, (3, 2.5, 9.2))
    assert alpha == 255 and red > blue + 100
    click_on(page, "label", "T")
    assert pixel(page, 0, (3, 2.5, 9.2))[3] == 0


def test_z_can_point_down(page):
    click_on(page, "label", "z points up")
    page.mouse("Moved", *on_screen(page, 1, (6, 4, 2)))
    assert texts(page, "output")[1].startswith(reading(0, 4, 2))


def test_a_warning_leads_to_its_spot(page):
    click_on(page, "button", f"Hot spot, {DOSE.max():.1f} Gy")
    assert texts(page, "output")[0].startswith(reading(6, 8, 10))


def test_users_text_stays_text(page):
    assert NAME in texts(page, "label") and NAME in texts(page, "td")
    page.mouse("Moved", *on_screen(page, 0, (3, 0, 0)))
    assert texts(page, "output")[0] == f"{reading(3, 0, 0)}\n{NAME}"
    assert page.run("document.images.length") == 1


@pytest.mark.parametrize(
    ("command", "on", "off"),
    [
        ("Emulation.setEmulatedMedia", {"media": "print"}, {"media": ""}),
        ("Emulation.setScriptExecutionDisabled", {"value": True}, {"value": False}),
    ],
)
def test_in_print_and_without_scripts_the_figure_shows(page, report, command, on, off):
    page.send(command, **on)
    try:
        page.open(report)
        assert is_visible(page, "figure img") and not is_visible(page, "#viewer")
    finally:
        page.send(command, **off)


@pytest.mark.parametrize(("weight", "gray"), [(0, "0"), (0.001, "0.002000"), (1, "2.000")])
def test_a_huge_flat_grid_is_thinned_around_the_target(browser, tmp_path, weight, gray):
    side = 30_000
    rows = [0, 12_345 * side + 77, side**2 - 1]
    matrix = scipy.sparse.coo_array(([1.0, 2.0, 1.0], (rows, [0] * 3)), shape=(side**2, 1))
    case = Case(matrix, {"A": rows[1:2]}, grid_shape=(1, side, side))
    show(browser, written(evaluate(case, "A: Min >= 2 Gy", [weight]), tmp_path))
    assert texts(browser, "output") == [f"{gray} Gy at x = 77, y = 12345, z = 0\nA"]
    assert "one voxel in 2500" in texts(browser, "#viewer .aside")[0]


def test_the_dose_lies_over_the_ct_in_the_patients_coordinates(browser, tmp_path):
    ct = Grid((14, 18, 22), (-101.25, 49.25, 9.5), (2.5, 1.5, 1))
    hounsfield = np.full(ct.shape, -1000)
    hounsfield[10:, :6, 14:] = 1300  # bone in the dose voxels from z = 5, to y = 2, from x = 7
    where = {"origin_mm": (-100, 50, 10), "anatomy": Anatomy(ct, hounsfield, {})}
    case = Case(DOSE.reshape(-1, 1), {"T": TARGET}, grid_shape=GRID, voxel_size_mm=SIZE, **where)
    outcome = evaluate(case, "T: Min >= 48 Gy", [1])
    show(browser, written(outcome, tmp_path))
    browser.click(*on_screen(browser, 0, (3, 1, 8)))
    browser.click(*on_screen(browser, 1, (5, 1, 8)))
    assert texts(browser, "output")[1].startswith("46.11 Gy at x = 26 mm, y = 53 mm, z = -75 mm")
    for layer in ("Crosshair", *(t for t in texts(browser, "label") if t.endswith("Gy"))):
        click_on(browser, "label", layer)
    bone, air = [(5, 0, 10), (6, 1, 10), (6, 0, 8)], [(5, 7, 10), (0, 1, 10), (6, 7, 8)]
    assert len(set(pixel(browser, 0, bone[0])[:3])) == 3
    click_on(browser, "label", "Colour wash")
    for plane in range(3):
        assert pixel(browser, plane, bone[plane]) == [252, 252, 252, 255]
        assert pixel(browser, plane, air[plane]) == [0, 0, 0, 255]
    assert not browser.seen("Runtime.exceptionThrown", "Log.entryAdded")
    greys, wash = slice_figure(outcome).axes[0].images
    assert greys.get_extent() == wash.get_extent() == [9, 31, 75.5, 48.5]
