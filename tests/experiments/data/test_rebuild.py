import json

import pytest

import jaxsched
from experiments.data import converters, rebuild
from experiments.harness import reference
from experiments.harness.runs import Run
from jaxsched import Graph, InputError

COSTS = "forward_compute_time={}, backward_compute_time={}, activation_size={}, parameter_size=0.0"
PROFILE = f"""b -- Linear(in_features=2) -- {COSTS.format(2.0, 3.0, "[1.0; 4.0]")}
a -- Input0 -- {COSTS.format(600.0, 0.0, 8.0)}
\ta -- b"""


def written(folder, text, encoding="utf-8"):
    (folder / "file.txt").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return folder / "file.txt"


def test_a_profile_as_a_training_step(tmp_path):
    edges = [("a", "b", 8), ("b_grad", "a_grad", 8), ("b", "b_grad", 5), ("a", "a_grad", 8)]
    expected = Graph({"b": 2, "a": 0, "b_grad": 3, "a_grad": 0}, edges)
    assert converters.pipedream(written(tmp_path, PROFILE, "utf-16"), training=True) == expected


def test_both_forms_of_a_shop(tmp_path):
    jobs = converters.shop(written(tmp_path, "# a comment\n2 2\n1 5  0 3\n0 4\n"))
    assert jobs == Graph({"0.0": {1: 5}, "0.1": {0: 3}, "1.0": {0: 4}}, [("0.0", "0.1")])
    flexible = converters.shop(written(tmp_path, "2 1 2\n0 1 0\n2 0 3 1 4\n1 1 6"))
    assert flexible == Graph({0: {0: 3, 1: 4}, 1: {1: 6}}, [(0, 1)])


@pytest.mark.parametrize(
    ("text", "cause"), [("2 2\n0 4", "announces 2 jobs"), ("1 1\n0 x", "line 2"), ("", "cut short")]
)
def test_a_broken_shop_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"file\.txt.*{cause}"):
        converters.shop(written(tmp_path, text))


def test_rebuilding_converts_what_is_there_and_counts_the_rest(tmp_path):
    run = Run("cpu", (0,), tmp_path / "out", tmp_path / "data")
    (profile := run.data / "networks/inception_v3/graph.txt").parent.mkdir(parents=True)
    profile.write_text(PROFILE)
    (own := run.data / "networks/overhead.csv").write_text("mine")
    rebuild.main(run)
    report = json.loads((run.folder / "rebuild.json").read_text())["results"]
    missing = {row["set"]: row["missing"] for row in report}
    assert (missing["networks"], missing["shops"], missing["pipelines"]) == (4, 23, 0)
    assert jaxsched.load_graph(run.data / "networks/inception_v3_training.json").num_ops == 4
    assert own.read_text() == "mine"
    assert len((run.data / "layers/dense_8b.csv").read_text().splitlines()) == 1 + 34
    for case in reference.pipelines(run)[:4]:
        listed = jaxsched.schedule(case.graph, hardware=case.hardware, sampler="list")
        assert listed.lower_bound <= case.best_known <= listed.best.makespan
