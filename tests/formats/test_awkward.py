"""Files as other tools write them: each is read right, or says what it left out."""

import json

import networkx as nx
import pytest

import jaxsched
from jaxsched import Graph, InputError
from jaxsched.problem.graph import named_edges

pytestmark = pytest.mark.filterwarnings("error")

TIMES = {"x": 1, "y": 2, "z": 3}
JOIN = Graph(TIMES, ["xz", "yz"])
PAIR = [{"id": 1, "runtime": 1}, {"id": 2, "runtime": 1}]
LINK = {"source": 1, "target": 2}


def dax(*jobs, more=""):
    def uses(link, names):
        return "".join(f'<uses name="{name}" link="{link}" size="8"/>' for name in names)

    tags = (
        f'<job id="{op}" runtime="1">{uses("input", reads)}{uses("output", writes)}</job>'
        for op, reads, writes in jobs
    )
    return f"<adag>{''.join(tags)}{more}</adag>"


def node_link(nodes, edges=(), **more):
    return json.dumps({"nodes": nodes, "edges": list(edges), **more})


@pytest.mark.parametrize(
    "content",
    [
        "Activity,Duration,Immediate Predecessor(s)\nx,1,—\ny,2,None\nz,3,x y",
        "job,runtime_ms,dep1,dep2\nx,1,,\ny,2,N/A,\nz,3,x,y",
        "id,time,preds,preds\nx,1,,\ny,2,,\nz,3,y,x",
        "id,time,Predecessors,Successors\nx,1,,z\ny,2,,\nz,3,y,",
        "id,Cost (€),Processing time,deps\nx,9,1,[]\ny,9,2,[]\nz,9,3,\"['x', 'y']\"",
        'id,duration,predecessors\nx,1 day?,\ny,16 hrs,\nz,0.6 wks,"xFS,yFS+0 days"',
        "id,duration,predecessors\nx,0:00:01,\ny,PT2S,\nz,3000 ms,x;y",
        '<adag><job id="x"><metadata key="time">1</metadata><stdout name="f"/></job>'
        '<job id="y"><metadata key="time">2</metadata></job>'
        '<job id="z"><metadata key="time">3</metadata><stdin name="f"/></job>'
        '<child ref="z"><parent ref="y"/></child></adag>',
        'digraph { charset = "latin1"; x [time="1 s"] y [time="2 s"] z [time="3 s"] {x y} -> z }',
    ],
)
def test_other_spellings_of_one_graph(load, content):
    graph = load(content, hours_per_day=8)
    assert (graph.ids, named_edges(graph)) == (JOIN.ids, named_edges(JOIN))
    assert graph.runtimes == pytest.approx([1, 2, 3])


def test_ids_as_floats_and_as_tuples(load):
    assert load("id,time,deps\n1,1,0\n2,1,1.0") == Graph({1: 1, 2: 1}, [(1, 2)])
    dag = nx.DiGraph([(("read", 0), ("add", (1, 2)))])
    nx.set_node_attributes(dag, 1, "runtime")
    graph = load(json.dumps(nx.node_link_data(dag, edges="edges")))
    assert graph == Graph.from_networkx(dag)
    assert graph.ids == ("('read', 0)", "('add', (1, 2))")


def test_devices_in_different_units_get_one(load):
    graph = load("id,GPU time (ms),CPU time (s),deps\na,500,2,")
    assert graph == Graph({"a": {"gpu": 0.5, "cpu": 2}})
    with pytest.raises(InputError, match="'TPU time' has no unit"):
        load("id,GPU time (ms),CPU time (s),TPU time,deps\na,500,2,1,")


def test_sizes_in_other_places(load):
    expected = Graph({"a": 1, "b": 1}, [("a", "b", 2048)])
    assert load("id,time,deps,Output size\na,1,,2 KiB\nb,1,a,0 B") == expected
    assert load("digraph { node [time=1]; a [out=2048]; a -> b }", size_attr="out") == expected
    nested = node_link(PAIR, [{"source": 1, "target": 2, "data": {"size": 5}}])
    assert load(nested, size_attr="data.size").sizes.tolist() == [5]
    stg = load("1\n0 0 0\n1 4 1\n 0 2\n2 0 2\n 0 0\n 1 6\n")
    assert stg == Graph({0: 0, 1: 4, 2: 0}, [(0, 1, 2), (0, 2, 0), (1, 2, 6)])


@pytest.mark.parametrize(
    ("column", "outline"), [("WBS", "1 2 2.1 2.2 2.2.1 3"), ("Outline Level", "1 1 2 2 3 1")]
)
def test_summary_rows_pass_their_links_to_their_tasks(load, column, outline):
    rows = ["a,1,", "phase,9,a", "b,2,", "part,,", "c,3,", "d,4,phase"]
    lines = map(",".join, zip(rows, outline.split(), strict=True))
    with pytest.warns(match="2 summary rows"):
        graph = load("\n".join([f"id,duration,predecessors,{column}", *lines]))
    assert graph == Graph({"a": 1, "b": 2, "c": 3, "d": 4}, ["ab", "ac", "bd", "cd"])


def test_an_edge_of_a_group_goes_to_each_member(load):
    inner = '<node id="x"/><node id="h"><graph><node id="y"/></graph></node>'
    graph = load(
        '<graphml><key id="time" for="node"><default>1</default></key><graph>'
        f'<node id="g"><graph>{inner}</graph></node><node id="z"/><edge source="g" target="z"/>'
        "</graph></graphml>"
    )
    assert named_edges(graph) == named_edges(JOIN)


def test_files_imply_the_edges_that_are_not_declared(load):
    def pairs(*jobs, more=""):
        return {source + target for source, target, _ in named_edges(load(dax(*jobs, more=more)))}

    assert named_edges(load(dax(("b", "f", ""), ("a", "", "f")))) == [("a", "b", 8)]
    after_a = '<child ref="c"><parent ref="a"/></child>'
    assert pairs(("a", "", "f"), ("b", "", "f"), ("c", "f", ""), more=after_a) == {"ac"}
    assert pairs(("a", "f", ""), ("c", "", "f"), more=after_a) == {"ac"}
    with pytest.warns(match="several tasks write 'f'"):
        assert pairs(("a", "f", "f"), ("b", "f", "f"), ("c", "f", "")) == {"ab", "ac", "bc"}
    jobs = [
        {"name": op, "runtime": 1, "files": [{"link": link, "name": "f", "size": 9}]}
        for op, link in (("a", "output"), ("b", "input"))
    ]
    assert named_edges(load(json.dumps({"workflow": {"jobs": jobs}}))) == [("a", "b", 9)]


@pytest.mark.parametrize(
    "table",
    [
        "rule,seconds\nmap,2\nmap B,3\n",
        "map;2,0\nmap B;3\n",
        "Step name\tTook\n1\t2\n2\t3\n",
        '{"map": 2, "2": 3}',
    ],
)
def test_runtimes_from_a_table_and_a_default(load, tmp_path, table):
    content = r'digraph { 0 [label=all] 1 [label="map\nA"] 2 [label="map\nB"] {1 2} -> 0 }'
    (tmp_path / "times").write_text(table)
    graph = load(content, runtimes=tmp_path / "times", default_runtime=0.5)
    assert graph.runtimes.tolist() == [0.5, 2, 3]
    with pytest.warns(match="name no op, such as 'mop'"):
        assert load("id,deps\na,", runtimes={"mop": 1, "a": 4}).total_runtime == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("digraph { node [time=1]; a -> b [comm=70, penwidth=2] }", "--size_attr=comm"),
        ("digraph { node [time=1]; a -> b [size=1, bytes=70] }", "did not read 'bytes'"),
        ("digraph { node [time=1, output_mb=4]; a -> b }", "--size_attr=output_mb"),
        ("Building the graph...\ndigraph {\n a [time=1] }", "before the graph on line 2"),
        ("id,time,cost,deps\na,1,9,", "'time' as the runtime, not 'cost'"),
        ("id,cost,hours,deps\na,9,1,", "'hours' as the runtime, not 'cost'"),
        (
            "digraph { node [time=1]; subgraph cluster_x { b } a -> cluster_x }",
            "as the subgraph",
        ),
        (node_link(PAIR, [{"source": 1, "target": 2, "data": {"size": 5}}]), "=data.size"),
        ("id,time,deps,transfer\na,1,,9", "--size_attr=transfer"),
        ("id,time,deps\na,1,\nSubtotal,7,", "remove it if it is a total"),
        (
            dax(("a", "", ""), ("b", "f", ""), more='<child ref="b"><parent ref="a"/></child>'),
            "'a' lists no output",
        ),
    ],
)
def test_what_goes_unused_is_named(load, content, message):
    with pytest.warns(jaxsched.ReadingWarning, match=message):
        load(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,time,deps\n1,1,\n2,1,1SS", "line 3.*only finish-to-start"),
        ("id,time,deps\na,2 days,\nb,3,", "line 3.*has no known unit"),
        ("id,time,deps,Summary\na,2,,Yes", "line 2.*summary row"),
        ("id,time,deps,deps 2\na,2,,q", "line 2: unknown op 'q'"),
        ("digraph { a }", "--default_runtime"),
    ],
)
def test_what_cannot_be_modelled_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_a_name_may_hold_the_word_charset(load):
    names = ("get?charset=a", "get?charset=b")
    assert load('digraph {{ node [time=1]; "{}" -> "{}" }}'.format(*names)).ids == names


def test_what_jaxsched_wrote_has_no_size_limit(diamond, tmp_path, monkeypatch):
    monkeypatch.setattr(jaxsched.utils.limits, "MAX_TEXT_BYTES", 10)
    result = jaxsched.Result(
        graph=diamond,
        hardware=jaxsched.Hardware(),
        candidates=[jaxsched.Schedule([list("abcd")], 7.0, 1.0)],
        lower_bound=7.0,
    )
    jaxsched.save_graph(diamond, tmp_path / "graph.json")
    jaxsched.save_result(result, tmp_path / "result.json")
    graph = jaxsched.load_graph(tmp_path / "graph.json")
    assert jaxsched.load_result(tmp_path / "result.json", graph) == result


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("digraph { a [cost=9, time=1] }", "'time' could be the runtime"),
        ("digraph { node [time=1]; a -> b [dir=back] }", "backwards"),
        ("id,cost,effort,deps\na,9,1,", "'effort' could be"),
        ("id,time,unit,deps\na,9,min,\nb,1,h,", "units in 'unit' differ"),
        ("id,name,time,deps\n1,Phase,2,\n2,   dig,2,", "names are indented"),
        (node_link([{"id": 1, "time": 1}, {"id": 2, "time": 1, "inputs": [{"id": 1}]}]), "no edge"),
        ("id,Cost ($),deps\na,9,", "looks like money"),
        ("id,time,deps,Waits on\na,1,,\nb,1,,a", "'Waits on', looks like dependencies"),
        ("id,time,deps,,note\na,1,,,\nb,1,,a,", "column 4, '', looks like dependencies"),
        ("id,time,preds,requires\na,1,,numpy", "--ignore=requires"),
        ("id,time,deps\n1,1,\n2,1,1FS+2 days", "line 3.*has a lag"),
        (node_link([*PAIR, {"id": 3, "runtime": 1, "deps": [1]}], [LINK]), "'deps' of"),
        (node_link([{"id": 1, "runtime": 1}], dependencies=[[1, 2]]), "'dependencies' is not"),
        ("id,time,predecessors,successors\na,1,,b\nb,2,,cc\nc,1,,", "line 3: unknown op 'cc'"),
        ("id,time,deps\na,1d,\nb,12h,", "a day could have 8 hours or 24"),
        (
            "digraph { node [time=1]; subgraph cluster_x { b c } a -> b [lhead=cluster_x] }",
            "cluster",
        ),
        ("task,notes\na,b", "no column named runtime and none named predecessors"),
    ],
)
def test_a_stated_order_time_or_unit_is_never_dropped(load, content, message):
    with pytest.raises(jaxsched.InputError, match=message):
        load(content)


def test_what_is_refused_can_be_left_out_by_name(load):
    chain = Graph({"1": 1, "2": 1}, [("1", "2")])
    assert load("id,time,deps\n1,1,\n2,1,1FS+2 days", ignore=["lags"]) == chain
    assert load("id,time,deps,Requires\n1,1,,numpy\n2,1,1,", ignore=["requires"]) == chain


@pytest.mark.parametrize(
    ("first", "second", "hours", "ratio"),
    [("1d", "12h", 24, 2), ("1d", "4h", 8, 2), ("1-12:30", "12:00:00", None, 36.5 / 12)],
)
def test_days_have_the_length_that_is_stated(load, first, second, hours, ratio):
    graph = load(f"id,time,deps\na,{first},\nb,{second},", hours_per_day=hours)
    assert graph.runtimes[0] / graph.runtimes[1] == pytest.approx(ratio)


def test_sizes_that_were_not_read_refuse_a_bandwidth_even_after_a_conversion(load, tmp_path):
    content = "digraph { node [time=1]; a -> b [comm=70] }"
    with pytest.warns(match="took every size as 0"):
        jaxsched.save_graph(load(content), tmp_path / "graph.json")
    options = {"sampler": "heft", "hardware": jaxsched.Hardware(bandwidth=1)}
    with pytest.raises(jaxsched.InputError, match="--size_attr=comm"):
        jaxsched.schedule(jaxsched.load_graph(tmp_path / "graph.json"), **options)
    assert jaxsched.schedule(load(content, ignore=["comm"]), **options).best.makespan == 2


def test_a_file_from_a_grandparent_is_sent_like_any_other(load):
    declared = '<child ref="b"><parent ref="a"/></child><child ref="c"><parent ref="b"/></child>'
    graph = load(dax(("a", "", "f"), ("b", "", "g"), ("c", "f", ""), more=declared))
    sizes = {(source, target): size for source, target, size in named_edges(graph)}
    assert sizes.keys() == {("a", "b"), ("b", "c"), ("a", "c")} and sizes["a", "c"] > 0


@pytest.mark.parametrize(
    "content",
    [
        " instance tiny\n ++++\n Two jobs\n 2 3\n 0 4 1 2 2 5\n 1 3 0 6 2 1\n ++++\n",
        "Jobs, machines\n2 3 84 39 12 9\nTimes\n4 2 5\n3 6 1\nMachines\n1 2 3\n2 1 3\n",
        "2 3\n4 2 5\n3 6 1\n1 2 3\n2 1 3\n",
    ],
)
def test_a_shop_with_a_title_or_as_two_matrices(load, content):
    assert load(content) == load("2 3\n0 4 1 2 2 5\n1 3 0 6 2 1\n")


def test_a_task_graph_without_its_network(load):
    tasks = [{"name": "read", "cost": 3}, {"name": "sort", "cost": 5}]
    links = [{"source": "read", "target": "sort", "size": 2}]
    graph = load(json.dumps({"tasks": tasks, "dependencies": links}))
    assert graph == Graph({"read": 3, "sort": 5}, [("read", "sort", 2)])
