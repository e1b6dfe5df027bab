import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import maas_opt
from maas_opt.report.page import render


class Report(HTMLParser):
    """A rendered page, taken apart. Each picture must be well-formed XML."""

    def __init__(self, result):
        super().__init__()
        self.html = render(result)
        self.elements, self.words, self.pictures, self.rows = [], [], [], []
        self._inside = None
        self.feed(self.html)
        self.text = " ".join(self.words)
        self.drawn = " ".join(text for p in self.pictures for text in p.itertext())
        self.banners = [a["class"] for _, a in self.elements if "verdict" in a.get("class", "")]

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.elements.append((tag, attrs))
        self._inside = tag
        if tag == "img":
            kind, data = attrs["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures.append(ElementTree.fromstring(base64.b64decode(data)))
        elif tag == "tr":
            self.rows.append((attrs.get("class", ""), []))

    def handle_data(self, data):
        if data.strip() and self._inside not in ("style", "title"):
            self.words.append(data.strip())
            if self._inside in ("td", "th", "span") and self.rows:
                self.rows[-1][1].append(data.strip())


@pytest.fixture(scope="session")
def report():
    return Report


@pytest.fixture(scope="session")
def small_model():
    model = maas_opt.build_model(maas_opt.load_case("small"))
    maas_opt.apply_model_file(model, "driving-cap")
    return model


@pytest.fixture(scope="session")
def small(small_model):
    return maas_opt.solve(small_model)


@pytest.fixture(scope="session")
def peaks_model():
    return maas_opt.build_model(maas_opt.load_case("two-peaks"))


@pytest.fixture(scope="session")
def refuted(peaks_model):
    return maas_opt.verify_prices(peaks_model, {"MoD": 0.83909278})
