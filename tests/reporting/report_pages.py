"""Small fits, and ways to read a report."""

import base64
import html
import re
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from shorthand import marginal

import torchtmle as tt
from torchtmle.reporting import figures


def trial(arms=(0, 1), n=180):
    rng = np.random.default_rng(0)
    columns = {"age": rng.normal(size=n), "time": rng.exponential(2, n), "event": rng.binomial(1, 0.7, n)}
    return pd.DataFrame({**columns, "treatment": [arms[i % len(arms)] for i in range(n)]})


def estimator(**settings):
    return marginal(cells=8).set_params(**settings)


def page_of(result, folder, **options):
    tt.write_report(result, folder / "report.html", **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def sketch_of(result, folder, **options):
    """The page with every plot made, but none laid out or rendered, which is what takes the time."""

    def unrendered(name, plot):
        return figures.Image(name, plot(ax=Figure().add_subplot()).get_title("left"), b"<svg/>")

    with mock.patch.object(figures, "_image", unrendered):
        return page_of(result, folder, **options)


def text_of(result, folder, **options):
    """The page with no plot made, for a kind of result whose plots another test makes."""
    with mock.patch.object(figures, "_image", lambda name, plot: figures.Image(name, name, b"<svg/>")):
        return page_of(result, folder, **options)


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def section(page, name):
    return page.split(f'<h2 id="{name}">')[1].split("<h2")[0]


def table_rows(page):
    rows = re.findall(r"<tr>(.*?)</tr>", page, re.S)
    return [[words(cell) for cell in re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row, re.S)] for row in rows]


def figure_texts(page):
    pictures = [ElementTree.fromstring(base64.b64decode(code)) for code in re.findall(r'base64,([^"]+)"', page)]
    return {text for picture in pictures for text in picture.itertext()}
