"""The graphs and traces of build systems, workflow engines and compilers."""

import gzip
import json
import pickle

import pytest

from jaxsched import Graph, InputError
from jaxsched.problem.graph import named_edges

pytestmark = pytest.mark.filterwarnings("error")

BAZEL = 'digraph mygraph { node [shape=box]; "//app:main" -> "@zlib//:z"; "//app:main" -> "//a:b" }'
NEXTFLOW = 'digraph { v0 [label=""]; v1 [label=align]; v2 [label=merge]; v0 -> v1 -> v2 }'
CHAIN = Graph({1: 4, 2: 6, 3: 5}, [(1, 2), (2, 3)])


@pytest.fixture
def timed(load, tmp_path):
    def timed(content, table):
        (tmp_path / "times").write_text(table)
        return load(content, runtimes=tmp_path / "times", default_runtime=0).runtimes.tolist()

    return timed


@pytest.mark.parametrize(
    "content", [BAZEL, 'digraph { cake -> flour [label="depends on"]; cake -> egg [label=needs] }']
)
def test_edges_that_point_at_dependencies(load, content):
    with pytest.raises(InputError, match="--reverse_edges"):
        load(content, default_runtime=1)
    drawn = load(content, default_runtime=1, reverse_edges=False)
    turned = load(content, default_runtime=1, reverse_edges=True)
    assert sorted(named_edges(turned)) == sorted((b, a, size) for a, b, size in named_edges(drawn))


def test_bazels_factored_nodes_are_several_ops(load):
    times = {"//p:all": 1, "//p:x": 2, "//p:y": 3}
    graph = load(r'digraph { "//p:all" -> "//p:x\n//p:y" }', runtimes=times, reverse_edges=True)
    assert graph == Graph(times, [("//p:x", "//p:all"), ("//p:y", "//p:all")])


@pytest.mark.parametrize(
    "table",
    [
        "id,name,runtime\n1,align,7\n2,merge,2",
        "task_id\thash\tname\tduration\trealtime\n1\tab\talign (s1)\t9s\t7s\n2\tcd\tmerge\t3s\t2s",
        "id,step,seconds\n0,merge,2\n1,align,7",
    ],
)
def test_runtimes_go_by_the_column_that_names_the_ops(timed, table):
    assert timed(NEXTFLOW, table) == [0, 7, 2]


@pytest.mark.parametrize(
    "label",
    ['"<2/0> gemm(1, 4)"', "<<b>gemm</b><br/>f32[4]{0}>", '"{gemm|rank=2}"', r'"%gemm\nf32[4]"'],
)
def test_runtimes_match_a_label_without_its_markup(timed, label):
    assert timed(f'digraph {{ 7 [label={label}]; 7 -> 8 [headlabel="1"] }}', "gemm,3") == [3, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,runtime\nsort,1", "none of the given runtimes names an op.*'sort'"),
        ("name,runtime\nalign (a),1\nalign (b),2", "line 3: 'align' ran twice"),
        ("# ninja log v6\n0\t3\t1\tx.o\tab", "Ninja's log of starts and ends"),
    ],
)
def test_runtimes_that_cannot_be_matched_are_refused(timed, table, message):
    with pytest.raises(InputError, match=message):
        timed(NEXTFLOW, table)


def tasks(**links):
    ((name, entries),) = links.items()
    return [
        {"id": n, "runtime": t, name: e}
        for n, t, e in zip((1, 2, 3), (4, 6, 5), entries, strict=True)
    ]


@pytest.mark.parametrize(
    "content",
    [
        json.dumps({"nodes": tasks(data_deps=[[], [1], [2]])}),
        json.dumps({"nodes": tasks(dependsOn=[None, 1, ["2"]]), "edges": []}),
        json.dumps({"workload_graph": tasks(ctrlDeps=[[], [{"id": 1}], [2]])}),
        json.dumps(tasks(children=[[2], [3], []])),
        "\n".join(map(json.dumps, [{"version": "1"}, *tasks(parents=[[], [1], [2]])])),
    ],
)
def test_json_that_lists_dependencies_on_its_nodes(load, content):
    assert load(content) == CHAIN


def test_a_comma_in_a_graphs_name_makes_no_table(load):
    assert load('digraph "id, runtime" { a [time=1]; b [time=2]; a -> b }').total_runtime == 3
    assert load('strict digraph "x,y" { a [time=1] }').ids == ("a",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('```json\n{"nodes": []}\n```', "line 1: this is a Markdown fence"),
        ("id,runtime,deps\n,ms,\na,1,", "line 2: this looks like a row of units"),
        ("id,runtime,deps\n,-,\na,1,", "line 2: this looks like a row of units"),
        ('// made by hand\n{"nodes": []}', "line 1.*a comment"),
        ('{"nodes": [\n // none\n]}', "line 2.*a comment"),
        (json.dumps(tasks(deps=[[], [9], []])), "'deps' of op 2 names the unknown op '9'"),
        (bytes(range(1, 200)), "binary, and of no known format"),
        (gzip.compress(b"digraph {}", mtime=0), "compressed; unpack"),
        (pickle.dumps({}), "pickle"),
        ("HloModule m\n\nENTRY e {\n}", "HLO text.*from_jax"),
        ("flowchart LR\n a --> b", "Mermaid"),
        ('[{"d": 1, "e_d": null, "inputs": []}]', "ESTEE"),
        ('digraph { "tag_1" -> "task_1" -> "tag_1" }', "StarPU"),
        ('digraph { a [shape=record, label="{a|run_time=2}"] }', "label holds 'run_time=2'"),
    ],
)
def test_a_refusal_names_the_cause(load, content, message):
    with pytest.raises(InputError, match=message) as caught:
        load(content)
    assert "--encoding" not in str(caught.value)
