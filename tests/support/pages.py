"""Show updates on the dashboard and in a report, and read figures back from the page."""

import csv
import re
from contextlib import contextmanager
from decimal import Decimal

import pytest

from streambma.dashboard.board import Board
from streambma.dashboard.server import serve

DESKTOP, PHONE = (1280, 800), (375, 667)
FIGURE = r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?"


def board_of(*posteriors):
    board = Board("feed")
    for posterior in posteriors:
        board.add("posteriors", posterior if isinstance(posterior, dict) else posterior.to_dict())
    return board


@contextmanager
def dashboard(browser, board, path=""):
    with serve(board, "127.0.0.1", 0) as address:
        browser.open(address + path)
        browser.wait_until(lambda: browser.text("main"))
        yield address


def both_pages(browser, model, folder):
    """Opens the model's dashboard and then its report, and yields with each open."""
    with dashboard(browser, board_of(model.posterior())):
        yield
        assert browser.errors() == []
    model.report(folder / "report.html")
    browser.open((folder / "report.html").as_uri())
    yield
    assert browser.errors() == []


def downloaded(browser):
    with browser.download("#csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def figures(text):
    """Each number in the text, as something that equals whatever would be rounded to it."""
    shown = [Decimal(own.replace(",", "")) for own in re.findall(FIGURE, text)]
    return [pytest.approx(float(own), abs=0.501 * 10.0 ** own.as_tuple().exponent, rel=0) for own in shown]


def chart(browser, figure, dataset=0):
    canvas = f"document.querySelector('#{figure} canvas')"
    return browser.value(f"Chart.getChart({canvas}).data.datasets[{dataset}].data.map(point => point.y)")
