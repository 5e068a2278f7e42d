import pytest

from jaxsched import Hardware, InputError
from jaxsched.pipelines import layers
from jaxsched.pipelines.costs import Cuts, stage_costs
from jaxsched.problem.hardware import expand

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def load(tmp_path):
    def load(content, encoding="utf-8"):
        (tmp_path / "layers.csv").write_bytes(content.encode(encoding))
        return layers.load(tmp_path / "layers.csv")

    return load


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("name,forward,backward,weight_memory\né,1.5,3,2000\nb,2,4,\n", "utf-8"),
        (
            "My model\r\n\r\nLayer;Forward (ms);Backward (ms);Weight memory (kB)\r\n"
            "é;1,5;3;2\r\nb;2;4;",
            "utf-16",
        ),
        (
            "backward\tname\tforward\tweightMemory\n3 ms\té\t1.5 ms\t2 kB\n4 ms\tb\t2 ms\t0",
            "utf-8-sig",
        ),
    ],
)
def test_other_spellings_of_one_table(load, content, encoding):
    table = load(content, encoding)
    assert [row["name"] for row in table.rows] == ["é", "b"] and not table.can_split
    found = [table.columns[name].tolist() for name in ("forward", "backward", "weight_memory")]
    assert found == [[1.5, 2], [3, 4], [2000, 0]]


def test_a_layer_that_only_has_the_name_of_a_total_is_kept(load):
    with pytest.warns(match="line 3: 'sum' is read as a layer"):
        assert len(load("name,forward,backward\na,5,5\nsum,1,1").rows) == 2


def test_a_point_in_a_name_says_nothing_about_decimals(load):
    table = load(";name;forward;backward\n0;1.5;2,125;0,5\n1;block.1;2,125;1")
    assert table.columns["forward"].tolist() == [2.125, 2.125]


def test_it_says_in_which_units_it_read(load):
    table = load("name,forward,backward,size (MB),weight_memory (GBytes)\na,850us,2ms,16,3")
    assert (table.rows[0]["size"], table.rows[0]["weight_memory"]) == (16e6, 3e9)
    assert table.units == (
        "times in seconds, from ms and \N{MICRO SIGN}s; memory and sizes in bytes, from GB and MB"
    )


def test_defaults_and_mixed_units(load):
    table = load(
        "name,forward (ms),input_gradient (s),weight_gradient (s),activation_memory\na,500,1,2,7"
    )
    found = [table.columns[name][0] for name in ("forward", "backward", "retained_memory")]
    assert found == [0.5, 3, 7] and table.can_split
    with pytest.warns(match="'heads' of the layers is not read"):
        load("name,forward,backward,heads\na,1,1,9")
    for typo, meant in (("activations", "activation_memory"), ("weights_memory", "weight_memory")):
        with pytest.raises(InputError, match=f"'{typo}' is not read; name it {meant}"):
            load(f"name,forward,backward,{typo}\na,1,1,9")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,runtime\na,1", "layers.csv: expected a table of layers"),
        ("name,forward,backward\n", "no layers"),
        ("name,forward,input_gradient\na,1,1", "line 2: a layer needs backward, or both"),
        ("name,forward,backward\na,1,1\na,1,1", "line 3: the name 'a' is repeated"),
        ("name,forward,backward\na,,1", "line 2: the layer has no forward"),
        ("name,forward,backward\na,-1,1", "line 2: forward must be"),
        ("name,forward,backward\na,1,slow", "line 2: backward 'slow' is not a number"),
        ("name,forward (ms),backward\na,1,1", "others have none"),
        ("name,forward,backward\na,1,1\nb,2,2\nTotal,3,3", "line 4: 'Total' is the sum of"),
        ("name,forward,backward,size (blocks)\na,1,1,1", "'size \\(blocks\\)' has a unit that"),
        ("name,forward_gb,backward\na,1,1", "'forward_gb' has a unit that is none of ns"),
        ('name,forward,backward\nx.0,"1,417",1', "decimal or a thousands mark"),
        ("```csv\nname,forward,backward\na,1,1\n```", "line 1: this is a Markdown fence"),
    ],
)
def test_a_bad_table_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_working_memory_counts_once_on_a_device_and_buffers_on_each_side_of_a_cut():
    rows = [
        {"name": n, "forward": 1, "backward": 1, "working_memory": w, "buffer_memory": b}
        for n, (w, b) in enumerate([(1, 100), (2, 1000), (4, 10_000), (8, 100_000)])
    ]
    machine, cuts = expand(Hardware(), 2), Cuts.single([2, 1, 1])
    costs = stage_costs(layers.load(rows), machine, [0, 1, 0], 3, cuts)
    assert costs.held.tolist() == [[8 + 3 * 11_000, 4 + 3 * 11_000]]
