"""Names that users chose stay text in every format."""

import csv
import io
import re
from html.parser import HTMLParser

import pytest

from lcpg_model.report.comparison import Comparison
from lcpg_model.report.row import Point, Row

NAME = r"<script>x</script> | *a* [b](c) $\frac$ 5% & _d_ #1"


def comparison(name=NAME):
    trace = [Point(0.1, 3.0), Point(0.2, -1.0)]
    done = Row(name, "finished", "optimal", objective=-1 / 3, violation=0.0, time=0.3, trace=trace)
    return Comparison([done, Row("other", "refused", reason=name)], False, name)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_html_is_text_and_self_contained(tmp_path):
    text = comparison().to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text(encoding="utf-8") == text
    for page in (Page(text), Page(comparison()._repr_html_())):
        assert NAME in page.texts and "script" not in page.tags
    assert [link[:22] for link in Page(text).links] == ["data:image/png;base64,"]


def test_markdown_keeps_its_columns_and_has_no_markup():
    lines = comparison(NAME + "\nnext").to_markdown().splitlines()
    bare = [re.sub(r"\\.", "", line) for line in lines]
    assert len(lines) == 4 and len({line.count("|") for line in bare}) == 1
    assert not set(bare[2]) & set("<>*[]$_#")


def test_latex_has_no_active_characters_in_cells():
    header, row = comparison().to_latex().splitlines()[2:5:2]
    assert r"\$\textbackslash{}frac\$ 5\% \& \_d\_ \#1" in row
    assert row.count(" & ") == header.count(" & ")


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1"])
def test_csv_disarms_formulas_but_not_numbers(name):
    first, second = csv.DictReader(io.StringIO(comparison(name).to_csv()))
    assert first["method"].startswith("'") and second["reason"].startswith("'")
    assert float(first["objective"]) == -1 / 3 and second["objective"] == ""


def test_the_terminal_table_has_no_control_characters_and_gives_reasons():
    lines = repr(comparison("a\x1b[2J\nb")).splitlines()
    assert len(lines) == 5 and "\x1b" not in "".join(lines)
    assert lines[-1] == "other: a [2J b"


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(KeyError, match="other"):
        comparison()["missing"]
