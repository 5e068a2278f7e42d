import pytest

from jaxsched import Graph, InputError

JOB_SHOP = Graph(
    {"0.0": {1: 5}, "0.1": {0: 3}, "1.0": {0: 4}, "1.1": {1: 9}}, [("0.0", "0.1"), ("1.0", "1.1")]
)
FLEXIBLE = Graph({"0.0": {0: 6, 1: 7}, "0.1": {1: 8}, "1.0": {0: 4}}, [("0.0", "0.1")])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("# two jobs\n2 2\n1 5 0 3\n0 4 1 9\n", JOB_SHOP),
        ("2\t2\r\n2\t5\t1\t3\r\n1\t4\t2\t9", JOB_SHOP),
        ("2 2 1.33\n2  2 1 6 2 7  1 2 8\n1  1 1 4\n\n", FLEXIBLE),
        ("2 2\n2  2 0 6 1 7  1 1 8\n1  1 0 4\n", FLEXIBLE),
    ],
)
def test_both_forms_with_machines_from_0_or_1(load, content, expected):
    assert load(content) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("3 2\n0 5 1 3\n", "announces 3 jobs, but 1 lines follow"),
        ("2 2\n0 5 1 3\n0 4 1\n", "line 3: expected a job on 2 machines"),
        ("1 2\n0 5 1 x\n", "line 2: a shop holds whole numbers, not 'x'"),
        ("1 2\n0 5 2 3\n", "announces 2 machines"),
        ("1 3\n1 1 2 4\n", "a job shop or a flexible one"),
    ],
)
def test_what_is_broken_or_ambiguous_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)
