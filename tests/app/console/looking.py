"""Reading a page of the console."""

import math

import numpy as np
from playwright.sync_api import expect

from tests.servers import wait_until

MARKUP = "</script><img src=x><b>&amp;"

PIXELS = """(canvas, name) => {
  const hex = getComputedStyle(canvas).getPropertyValue(name).trim();
  const wanted = [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let i = 0; i < data.length; i += 4)
    count += data[i + 3] > 150 && wanted.every((value, j) => Math.abs(data[i + j] - value) < 10);
  return count;
}"""


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def fact(page, name):
    return card(page, "Estimate").locator(f"dt:text-is('{name}') + dd")


def number(locator):
    return float(locator.inner_text().split()[0].rstrip("°"))


def matrix(page, title):
    rows = card(page, title).evaluate(
        "card => [...card.querySelector('tbody').rows].map(row => [...row.cells].map(cell => cell.innerText))"
    )
    return np.array([[math.nan if text == "–" else float(text) for text in row[1:]] for row in rows])


def pixels(page, title, colour):
    """How many pixels of a card's first picture have a colour of the style sheet."""
    return card(page, title).locator("canvas").first.evaluate(PIXELS, f"--{colour}")


def expect_drawn(page, title, colour):
    wait_until(lambda: pixels(page, title, colour) > 10, f"{colour} in {title}")


def expect_state(page, estimate):
    """The table comes to show this estimate, to the digits that it has."""
    state = np.array(estimate["state"], float)[:12]
    expect(card(page, "Estimate").locator("tbody").first).to_be_visible()
    wait_until(lambda: np.allclose(matrix(page, "Estimate")[:, 0], state, 0, 6e-4, True), "the state")


def saved(page, kind):
    page.get_by_label("Format").select_option(kind)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    return download.value.path().read_text()
