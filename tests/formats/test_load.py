import csv
import io
import json
import os
from pathlib import Path
from xml.etree import ElementTree

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsched
from jaxsched import Graph, Hardware, InputError
from jaxsched.problem.graph import fingerprint, named_edges
from jaxsched.utils import limits
from tests import oracles

FIXTURES = Path(__file__).parents[1] / "fixtures"


# Every fixture spells this graph.
RUNTIMES = {"début": 1.5, "b": 2.0, "c": 0.0}


EDGES = [("début", "b", 5e9), ("début", "c", 5e9), ("b", "c", 0.0)]


NAMES = st.text(
    st.characters(categories=["L", "N", "S"], max_codepoint=0x2FFF), min_size=1, max_size=6
)


NAMES = NAMES.filter(lambda name: "|" not in name)


WIDE_RANGE = st.just(0.0) | st.floats(1e-9, 1e15)


@pytest.mark.filterwarnings("ignore:the file is not UTF-8")
@pytest.mark.parametrize("path", sorted(FIXTURES.iterdir()), ids=lambda path: path.name)
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_format_reads_alike_in_every_encoding(load, path, encoding):
    for line_end in ("\n", "\r\n", "\r"):
        text = f"\n{path.read_text('utf-8')}\n".replace("\n", line_end)
        # A workflow also states what each task writes, which the fingerprint leaves out.
        assert fingerprint(load(text.encode(encoding))) == fingerprint(Graph(RUNTIMES, EDGES))


@pytest.mark.parametrize("header", ["2", "4"])
def test_stg_headers_may_or_may_not_count_the_dummies(load, header):
    graph = load(f"# title\n {header}\n0 0 0\n1 3 1 0\n\n2 4 1 0\n3 0 2 1 2\n# CP Length : 4")
    assert graph == Graph({0: 0, 1: 3, 2: 4, 3: 0}, [(0, 1), (0, 2), (1, 3), (2, 3)])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,5", "2"], [1234.5, 2]),
        (["1.234", "2,5"], [1234, 2.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1,234", "2"], [1.234, 2]),
        (["1 234,5", "1,5E-3"], [1234.5, 0.0015]),
    ],
)
def test_a_column_shows_its_own_decimal_mark(load, cells, expected):
    text = "id;runtime;predecessors\na;{};\nb;{};a".format(*cells)
    assert load(text).runtimes.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("hello", "not recognised"),
        (b"\x89PNG\0\0\x01", "binary"),
        (b"\x08\xff\xff", "no valid ONNX"),
        ('{"nodes": [}', "line 1, column 12"),
        ('{"nodes": []}', 'no "edges"'),
        ('{"nodes": [], "edges": []}', "no ops"),
        ('{"nodes": [1], "edges": []}', r"nodes\[0\] must be an object"),
        ('{"nodes": [{"id": "a", "flops": 1}], "edges": []}', "flops.*--runtime_attr"),
        ('{"nodes": [{"id": "a", "runtime": NaN}], "edges": []}', "runtime of op 'a'"),
        ('{"nodes": [{"id": "a", "runtime": -1}], "edges": []}', "op 'a'.*--clamp_negative"),
        ('{"nodes": [], "edges": [{"source": "a"}]}', r'edges\[0\] has no "target"'),
        ('{"nodes": [1], "nodes": [2]}', "appears twice"),
        ('{"nodes": [], "edges": [], "directed": false}', "directed"),
        ('{"nodes": [], "edges": [], "format_version": 5}', "a later jaxsched"),
        pytest.param('{"a":' + "[" * 10**5, "nests deeper", id="deep json"),
        pytest.param("<graphml>" + "<a>" * 10**5, "nests deeper", id="deep xml"),
        pytest.param("digraph" + "{" * 10**5, "nests deeper", id="deep dot"),
        ('<!DOCTYPE a [<!ENTITY x "y">]><adag>&x;</adag>', "entities"),
        ('<!DOCTYPE a [<!ENTITY x SYSTEM "neighbour.txt">]><adag>&x;</adag>', "entities"),
        ("<adag><job></adag>", "line 1"),
        ('<graphml><graph edgedefault="undirected"><edge/></graph></graphml>', "undirected"),
        ("digraph {\n a [weight=1]\n a -> }", "line 3"),
        ("digraph { a [weight=1e3] }", "in quotes"),
        ("digraph { a [weight=1]; a -> b }", "op 'b' has no runtime"),
        ("digraph { a [weight=1] }\ndigraph { b [weight=1] }", "line 2: more follows"),
        ("graph { a -- b }", "undirected"),
        ("3\n0 0 0\n1 2 1 0\n2 2 1 0", "announces 3"),
        ("1\n0 0 0\n1 2 2 0\n2 0 1 1", "line 3.*counts 2"),
        ("id,runtime\na,1", "no column named predecessors"),
        ("id,runtime,deps\na,1,\nb,1,z", "line 3: unknown op 'z'"),
        ("id,runtime,deps\na,1,5,b", "line 2: the row has more cells"),
        ("id,runtime,deps\na,1,\nb,2,a\nTotal,3,", "line 4.*sum of the rows"),
        ("id,runtime,deps\na,soon,", "line 2.*not a number"),
        ('id,runtime,deps\na,"1,234",', "line 2.*thousands"),
        ("id;runtime;deps\na;1.5;\nb;2,5;", "mixes decimal"),
        ('id,runtime,deps,note\na,1,,"open\nb,1,a,', "never closed"),
    ],
)
def test_bad_files_name_the_file_and_the_cause(load, content, message):
    with pytest.raises(InputError, match=f"no-extension: .*{message}"):
        load(content)


def test_a_huge_file_is_refused_unread(tmp_path):
    (tmp_path / "huge").touch()
    os.truncate(tmp_path / "huge", limits.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 128 MiB"):
        jaxsched.load_graph(tmp_path / "huge")


def test_options_name_attributes_and_encodings_and_clamp(load):
    text = 'digraph { "я" [ms=-1, weight=9]; b [ms=2]; "я" -> b [kb=3, size=9] }'.encode("cp1251")
    with pytest.warns(match="1 negative runtime"):
        graph = load(
            text, runtime_attr="MS", size_attr="kb", clamp_negative=True, encoding="cp1251"
        )
    assert graph == Graph({"я": 0, "b": 2}, [("я", "b", 3)])


def test_native_files_ignore_other_keys_but_say_so(load):
    nodes = [{"id": op, "runtime": 1, "cost": 9} for op in "ab"]
    with pytest.warns(match="--size_attr=weight"):
        graph = load(
            json.dumps({"nodes": nodes, "edges": [{"source": "a", "target": "b", "weight": 7}]})
        )
    assert graph == Graph({"a": 1, "b": 1}, ["ab"])


def test_a_negative_file_size_does_not_hide_in_a_sum(load):
    text = (FIXTURES / "dax.xml").read_text("utf-8").replace('size="1000000000"', 'size="-1"')
    with pytest.raises(InputError, match="negative size"):
        load(text)
    assert load(text, clamp_negative=True).sizes.max() == 4e9


def test_a_dagbench_network_is_hardware():
    inf = float("inf")
    expected = Hardware(bandwidth=[[inf, 100], [100, inf]], speeds=[2, 1])
    assert jaxsched.load_hardware(FIXTURES / "dagbench.json") == expected


@given(oracles.graphs(ids=st.text() | st.integers(), amounts=WIDE_RANGE))
def test_native_files_round_trip(tmp_path, graph):
    jaxsched.save_graph(graph, tmp_path / "graph.json")
    loaded = jaxsched.load_graph(tmp_path / "graph.json")
    assert (loaded, loaded.ids) == (graph, graph.ids)


@given(oracles.graphs(ids=NAMES, amounts=WIDE_RANGE))
def test_what_other_programs_write_round_trips(load, graph):
    dag, edges = graph.to_networkx(), named_edges(graph)
    runtimes = dict(dag.nodes(data="runtime"))
    assert load(json.dumps(nx.node_link_data(dag, edges="links"))) == graph
    assert load("\n".join(nx.generate_graphml(dag))) == graph

    lines = [f'"{op}" [cost="{time}"]' for op, time in runtimes.items()]
    lines += [f'"{a}" -> "{b}" [size="{size}"]' for a, b, size in edges]
    assert load("digraph {\n" + "\n".join(lines) + "}") == graph

    tasks = [{"name": op, "cost": time} for op, time in runtimes.items()]
    links = [{"source": a, "target": b, "size": size} for a, b, size in edges]
    assert load(json.dumps({"task_graph": {"tasks": tasks, "dependencies": links}})) == graph

    def uses(op, key):
        return [
            {key: f"file{i}", "size": size, "link": "output" if op == a else "input"}
            for i, (a, b, size) in enumerate(edges)
            if op in (a, b)
        ]

    tasks = [
        {"name": op, "runtime": time, "parents": list(dag.pred[op]), "files": uses(op, "name")}
        for op, time in runtimes.items()
    ]
    assert fingerprint(load(json.dumps({"workflow": {"tasks": tasks}}))) == fingerprint(graph)

    root = ElementTree.Element("adag")
    for op, time in runtimes.items():
        job = ElementTree.SubElement(root, "job", id=op, runtime=str(time))
        for use in uses(op, "file"):
            ElementTree.SubElement(job, "uses", {key: str(value) for key, value in use.items()})
    for a, b, _ in edges:
        ElementTree.SubElement(ElementTree.SubElement(root, "child", ref=b), "parent", ref=a)
    assert fingerprint(load(ElementTree.tostring(root))) == fingerprint(graph)

    table = io.StringIO()
    rows = [(op, time, ";".join(dag.pred[op])) for op, time in runtimes.items()]
    csv.writer(table).writerows([("id", "runtime", "predecessors"), *rows])
    assert load(table.getvalue()) == Graph(runtimes, dag.edges)


@given(oracles.graphs(amounts=WIDE_RANGE))
def test_stg_round_trips(load, graph):
    dag = graph.to_networkx()
    rows = [[op, time, len(dag.pred[op]), *dag.pred[op]] for op, time in dag.nodes(data="runtime")]
    rows = [[len(rows)], [1000, 0, 0], *rows, [1001, 0, 0]]
    expected = Graph([(row[0], row[1]) for row in rows[1:]], dag.edges)
    assert load("\n".join(" ".join(map(str, row)) for row in rows)) == expected


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif("JAXSCHED_DATA" not in os.environ, reason="needs the reference graphs")
def test_every_reference_graph_loads_and_schedules():
    folders = (p for p in Path(os.environ["JAXSCHED_DATA"]).iterdir() if p.name != "awkward")
    files = (path for folder in folders for path in folder.rglob("*.*") if path.is_file())
    paths = [path for path in files if path.suffix not in (".md", ".csv")]  # notes and tables
    assert paths
    for path in paths:
        graph = jaxsched.load_graph(path, clamp_negative=True)
        result = jaxsched.schedule(graph, samples=32, top_k=1)
        jaxsched.problem.schedule.linearise(graph, result.best.devices)
        assert result.lower_bound <= result.best.makespan <= graph.total_runtime * (1 + 1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["шаг", "一步", "a→b", "Ã©"])
def test_names_in_any_script_are_kept(load, name, encoding):
    assert load(f"id,runtime,predecessors\n{name},1,\n\x1a".encode(encoding)).ids == (name,)


def test_what_is_no_unicode_is_not_read_silently(load):
    damaged = "id,runtime,deps\né,1,\n".encode() + b"\xff,2,\n"
    with pytest.warns(jaxsched.ReadingWarning, match="Windows-1252"):
        assert load("id,runtime,deps\ncafé,1,\n".encode("cp1252")).ids == ("café",)
    with pytest.raises(InputError, match=r"position 22.*--encoding"):
        load(damaged)
