import json

import pytest

from jaxsched import Graph, InputError

FORK = Graph(dict.fromkeys("abc", 1), [("a", "c"), ("b", "c")])


@pytest.mark.parametrize(
    "document",
    [
        {
            "jobs": [{"id": op} for op in "abc"],
            "jobDependencies": [{"id": op, "children": ["c"]} for op in "ab"],
        },
        [
            {"id": "a"},
            {"id": "b"},
            {"id": "c", "upstream_dependencies": [{"id": "a"}, {"id": "b"}]},
        ],
        {
            "tasks": [
                {"name": "a"},
                {"name": "b"},
                {"name": "c", "depends": "(a.Failed || b) && !a"},
            ]
        },
    ],
)
def test_links_apart_from_their_jobs_under_other_names_or_in_an_expression(load, document):
    assert load(json.dumps(document), default_runtime=1) == FORK


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            '{"nodes": {"a": {"depends_on": {"nodes": [], "macros": []}}}}',
            "is a mapping with the keys",
        ),
        ("# mine\n\napiVersion: v1\nkind: Workflow\n", "the file is YAML"),
        ("# made up\n@TASK_GRAPH 0 {\n TASK a TYPE 0\n}", "from TGFF.*CSV table"),
    ],
)
def test_what_is_not_understood_is_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_several_attributes_are_runtimes_by_device(load):
    nodes = [{"id": "a", "cpu": "2 s", "fpga": "500 ms"}, {"id": "b", "cpu": "1 s"}]
    content = json.dumps({"nodes": nodes, "edges": []})
    assert load(content, runtime_attr="cpu,fpga") == Graph(
        {"a": {"cpu": 2, "fpga": 0.5}, "b": {"cpu": 1}}
    )
    with pytest.raises(InputError, match="no op has the attribute 'gpu'"):
        load(content, runtime_attr="cpu,gpu")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (
            "id,gpu,cpu,after\na,3 ms,9 ms,\nb,-,4 ms,a",
            {"a": {"gpu": 3, "cpu": 9}, "b": {"cpu": 4}},
        ),
        (
            "id,gpu,cpu (s),after\na,500 ms,9,\nb,-,4,a",
            {"a": {"gpu": 0.5, "cpu": 9}, "b": {"cpu": 4}},
        ),
    ],
)
def test_a_kinds_column_may_have_units_in_its_cells(load, rows, expected):
    assert load(rows) == Graph(expected, [("a", "b")])
    with pytest.raises(InputError, match="line 2: 'cpu' has no unit"):
        load("id,gpu,cpu,after\na,3 ms,9,")
    with pytest.raises(InputError, match=r"line 2: .*'slow'"):
        load("id,gpu,cpu,after\na,3 ms,slow,")
