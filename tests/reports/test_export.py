import csv
import json
import os
import shutil
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsched
from jaxsched import Graph, Hardware, InputError, Result, Schedule
from tests import oracles

NAMES = ["<script>alert(1)</script>", "$x$ $\\bad{$", "=1+1", '"><img src=x onerror=alert(2)>']


@pytest.fixture(scope="module")
def result():
    a, b, c, d = NAMES
    graph = Graph({a: 4, b: 4, c: 2, d: 4}, [(a, b, 1), (a, c, 1), (b, d, 1), (c, d, 1)])
    candidates = [
        Schedule([[a, b, d], [c]], 12.0, 14 / 12, 13.5, "<b>"),
        Schedule([NAMES, []], 14.0, 1.0, 15.0),
    ]
    return Result(
        graph=graph, hardware=Hardware(latency=0.5), candidates=candidates, lower_bound=12.0
    )


@given(oracles.graphs(ids=st.text() | st.integers()), oracles.machines())
def test_results_traces_and_tables_round_trip(tmp_path, graph, machine):
    count, hardware = machine
    result = jaxsched.schedule(
        graph, count, hardware=hardware, sampler="list", target=lambda _: 2.5, search="top_k"
    )
    for name in ("result.json", "a.trace.json", "table.csv"):
        jaxsched.save_result(result, tmp_path / name)
    assert jaxsched.load_result(tmp_path / "result.json", graph) == result

    times = oracles.start_times(graph, result.best.devices, hardware)
    expected = [
        (str(op), d, *times[op]) for d, chain in enumerate(result.best.devices) for op in chain
    ]
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))[1:]
    assert [
        (op.removeprefix("'"), int(d), float(a), float(b)) for op, d, a, b, _ in rows
    ] == expected

    trace = json.loads((tmp_path / "a.trace.json").read_text())
    scale = trace["otherData"]["microseconds_per_unit"]
    slices = [event for event in trace["traceEvents"] if event["ph"] == "X"]
    for event, (op, device, start, finish) in zip(slices, expected, strict=True):
        assert (event["name"], event["tid"]) == (op, device + 1)
        assert (event["ts"], event["dur"]) == pytest.approx(
            (start * scale, (finish - start) * scale), abs=0.01
        )


def test_a_result_for_another_graph_is_refused(result, diamond, tmp_path):
    jaxsched.save_result(result, tmp_path / "result.json")
    with pytest.raises(InputError, match=r"result.json: candidates\[0\]: unknown op"):
        jaxsched.load_result(tmp_path / "result.json", diamond)


def test_names_are_no_formulas_in_a_table(result, tmp_path):
    jaxsched.save_result(result, tmp_path / "table.csv")
    assert "\n'=1+1,1,4.5,6.5,0" in (tmp_path / "table.csv").read_text("utf-8-sig")


def test_the_chart_shows_names_as_text_with_the_critical_path_and_transfers(result, tmp_path):
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        jaxsched.save_result(result, tmp_path / "chart.svg")
    texts = {element.text for element in ElementTree.parse(tmp_path / "chart.svg").iter()}
    assert texts >= {*NAMES, "critical path", "transfer", "lower bound"}


def test_the_report_in_a_real_browser(result, tmp_path):
    executable = shutil.which("chromium") or shutil.which("google-chrome")
    if not executable and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    jaxsched.save_result(result, tmp_path / "report.html")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=executable).new_page()
        surprises, requests = [], []
        page.on("dialog", lambda dialog: (surprises.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: surprises.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        shown = []
        for bar in page.locator("#gantt rect").all():
            bar.hover()
            shown.append(page.locator("#tip").inner_text().partition("\n")[0])
        assert sorted(shown) == sorted(NAMES)
        compared = page.locator("#comparison text").all_text_contents()
        assert compared[:6] == [
            "jaxsched",
            "12",
            "list scheduling",
            "12 (+0.0%)",
            "HEFT",
            "12 (+0.0%)",
        ]
        assert {"0", "2", "10", "12"} <= set(page.locator("#gantt text").all_text_contents())
        assert page.locator("#scatter circle").count() == 2
        assert page.locator("tr.best td").all_inner_texts() == ["0", "12", "1.167", "13.5", "<b>"]
        assert (surprises, len(requests)) == ([], 1)
