import json
import os
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from coopmsr import Code
from coopmsr_cli._explain.picture import BOTH, picture_of
from coopmsr_cli._main import main


def run(arguments, *more):
    command = ["explain", *arguments.split(), *map(str, more)]
    return CliRunner().invoke(main, command, catch_exceptions=False, env={"COLUMNS": "80"})


def text(arguments, *more):
    result = run(arguments, *more)
    assert result.exit_code == 0, result.output
    return result.stdout


def prose(arguments):
    return " ".join(text(arguments).split())


def report(arguments):
    return json.loads(text(f"{arguments} --json"))


def drawing(arguments):
    lines = text(arguments).splitlines()
    return [line.split(maxsplit=2)[2] for line in lines if line.startswith("node ")]


def test_the_figures_of_8_plus_4():
    figures = report("8+4")
    assert figures["auto"] == {"s3": "compact", "pyeclib": "compact"}
    assert figures["bounds"] == {"one_node_read": 2.75, "pair_read": 5, "pair_moved": 5.5}
    assert list(figures["unavailable"]) == ["paper", "cover"]

    compact, mesh, rs = figures["constructions"].values()
    assert (compact["subpacketization"], compact["symbol_size"]) == (64, 512 << 10)
    assert compact["one_node"]["shards_read"] == {"mean": 2.75, "worst": 2.75}
    assert compact["one_node"]["requests"] == {"mean": 11 * (16 + 4 + 1) / 3, "worst": 11 * 16}
    assert 5 < compact["pair"]["shards_read"]["mean"] <= 5.455
    assert compact["pair"]["shards_read"]["worst"] <= 5.625
    assert compact["pair"]["shards_moved"]["worst"] == compact["pair"]["shards_read"]["worst"] + 1
    assert (rs["pair"]["shards_read"]["mean"], rs["pair"]["shards_moved"]["mean"]) == (8, 9)
    assert mesh["one_node"]["shards_read"] == {"mean": 3.875, "worst": 4.25}
    assert mesh["one_node"]["requests"] == {"mean": 11, "worst": 11}
    assert round(mesh["pair"]["shards_read"]["mean"], 2) == 6.68
    assert round(mesh["pair"]["requests"]["mean"]) == 13


def test_cover_meets_the_bounds_at_a_price_in_requests():
    figures = report("4+3")
    pair = figures["constructions"]["cover"]["pair"]
    assert pair["shards_read"]["worst"] == pytest.approx(figures["bounds"]["pair_read"])
    assert pair["shards_moved"]["worst"] == figures["bounds"]["pair_moved"] == 4
    assert pair["requests"]["worst"] == 2 * 5 * 729
    assert figures["constructions"]["paper"]["padding"] == 4 * 3**17 / 2**28 - 1


@pytest.mark.parametrize("shape", ["1+3", "2+2", "2+5", "3+3", "6+3", "10+4", "5+1"])
def test_no_plan_is_shown_beating_a_bound(shape):
    figures = report(shape)
    for each in figures["constructions"].values():
        assert each["one_node"]["shards_read"]["mean"] > figures["bounds"]["one_node_read"] - 1e-9
        if each["pair"]:
            assert each["pair"]["shards_read"]["mean"] > figures["bounds"]["pair_read"] - 1e-9
            assert each["pair"]["shards_moved"]["mean"] > figures["bounds"]["pair_moved"] - 1e-9


def test_the_table_marks_auto_and_fits_a_terminal():
    lines = text("4+3 --price-gb 0.02").splitlines()
    assert lines[2].split() == ["paper", "cover", "compact*", "mesh", "rs", "bound"]
    assert "shards read 2.19 2 2 2.571 4 2" in [" ".join(line.split()) for line in lines]
    assert max(map(len, lines)) < 80


def test_auto_differs_between_the_store_and_the_driver():
    assert report("8+4 --size 1MiB")["auto"] == {"s3": "rs", "pyeclib": "compact"}


def test_auto_is_that_of_the_store():
    from coopmsr_s3._config import CodeTable

    assert CodeTable(k=8, m=4).request_cost == report("8+4")["request_cost"]
    for cost in ("0", "32KiB", "256KiB", "1GiB"):
        table = CodeTable(k=8, m=4, request_cost=cost)
        for change in report(f"8+4 --request-cost {cost}")["auto_changes"]["s3"][1:]:
            assert table.for_size(change["size"]).construction == change["construction"]
            assert table.for_size(change["size"] - 1).construction != change["construction"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("6+3", "paper is not available at 6+3: a shard would have 3^30"),
        ("8+4", "cover is not available at 8+4"),
        ("4+1", "Nothing is gained: with one parity node"),
        ("1+3", "Nothing is gained: with one data node"),
        ("4+2", "No reading is saved for two lost nodes"),
        ("4+3", "paper gains nothing for one lost node or two lost nodes"),
        ("8+4 --size 100", "compact gains nothing"),
        ("8+4", "it takes rs, then mesh from 1.5 MiB, then compact from 117.3 MiB."),
        ("8+4 --size 16MiB --request-cost 32KiB", "auto picks compact for the S3 store"),
        ("4+1", "it takes rs at every size"),
        ("25+4", "mesh is not available at 25+4"),
        ("6+3", "cover has symbols of 85 B"),
        ("30+10", "compact was planned for 208 random pairs"),
    ],
)
def test_it_says_what_is_unavailable_or_useless(arguments, said):
    assert said in prose(arguments)


def test_no_warning_where_there_is_a_gain():
    assert "nothing" not in prose("8+4").lower()


def test_the_cost_of_a_terabyte():
    by_bytes = report("8+4 --price-gb $0.02")
    costs = {name: f["one_node"]["cost_per_tb"] for name, f in by_bytes["constructions"].items()}
    assert costs == pytest.approx({"compact": 2750 * 0.02, "mesh": 3875 * 0.02, "rs": 8000 * 0.02})
    assert by_bytes["constructions"]["rs"]["pair"]["cost_per_tb"] == pytest.approx(4000 * 0.02)
    assert by_bytes["cheapest"] == {"one_node": "compact", "pair": "compact"}

    by_requests = report("8+4 --size 8MB --price-requests 0.0004")
    rs = by_requests["constructions"]["rs"]
    assert rs["one_node"]["cost_per_tb"] == pytest.approx(8 * 10**6 / 1000 * 0.0004)
    assert by_requests["cheapest"] == {"one_node": "rs", "pair": "rs"}
    assert "rs for one lost node, rs for two" in prose("8+4 --price-gb 0 --price-requests 0")


def test_a_pair_in_one_group_is_drawn_in_two_marks():
    row = "████····▒▒▒▒····" * 4
    assert drawing("8+4 --lost 6,4") == ["lost" if node in (4, 6) else row for node in range(12)]
    assert "Newcomer 4 reads 2.5 shards in 40 GETs, and sends 0.25 shard to node 6" in prose(
        "8+4 --lost 6,4"
    )


def test_what_both_newcomers_of_mesh_read_has_a_mark_of_its_own():
    arguments = "8+4 --size 4MiB --lost 0,9"
    assert [row[::16] for row in drawing(arguments)[1:4]] == ["·▒·█", "·▒·█", "█▓██"]
    assert "▓▓ Both need 0.75 shard" in prose(arguments)
    assert picture_of(Code(8, 4, "mesh"), [0, 9], size=1).rows[11] == [1, 1, 1, BOTH]


def test_other_losses_are_drawn():
    assert drawing("8+4 --lost 9")[0] == "·" * 16 + "█" * 16 + "·" * 32
    assert drawing("4+3 --lost 0,1,2 --construction rs") == ["lost"] * 3 + ["█" * 64] * 4
    assert "Newcomer 5 reads nothing" in prose("8+4 --lost 2,5")
    assert "symbols 0 to 255: this pattern, 4 times" in prose(
        "10+4 --lost 2,5 --construction compact"
    )
    assert "the first 64 of a shard's 129,140,163" in prose("4+3 --lost 0,1 --construction paper")


@pytest.mark.parametrize(
    ("code", "lost"),
    [
        (Code(8, 4, "compact"), [2, 5]),
        (Code(10, 4, "compact"), [0, 13]),
        (Code(20, 4, "compact"), [0, 23]),
        (Code(4, 3, "cover"), [2, 5]),
        (Code(4, 3, "cover"), [1, 5]),
        (Code(2, 3, "paper"), [0, 4]),
    ],
    ids=str,
)
def test_every_cell_is_what_the_newcomers_read(code, lost):
    picture = picture_of(code, lost, size=1)
    readers = {
        (helper, symbol): number
        for number, newcomer in enumerate(
            code.plan_repair(lost, code.subpacketization).newcomers.values()
        )
        for helper, ranges in newcomer.reads.items()
        for offset, length in ranges
        for symbol in range(offset, offset + length)
    }
    unit = picture.symbols_per_cell
    for node in set(range(code.n)) - set(lost):
        symbols = range(picture.cell_count * unit)
        drawn = [picture.rows[node][symbol // unit] for symbol in symbols]
        assert drawn == [readers.get((node, symbol)) for symbol in symbols]


def test_the_drawn_repair_as_json():
    shard = 32 << 20
    reader = {"bytes_read": 2.5 * shard, "requests": 40, "bytes_sent": shard / 4}
    assert report("8+4 --lost 4,6")["repair"] == {
        "construction": "compact",
        "readers": [{"rebuilds": [4]} | reader, {"rebuilds": [6]} | reader],
    }


def test_an_ascii_terminal_gets_an_ascii_drawing():
    command = [sys.executable, "-m", "coopmsr_cli", "explain", "8+4", "--lost", "4,6"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    output = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    assert "####....oooo...." in output.decode("ascii")


def test_plots(tmp_path):
    from matplotlib import image

    text("8+4 --lost 4,6 --plot", tmp_path / "a.PNG")
    pixels = (image.imread(tmp_path / "a.PNG")[..., :3] * 255).round()
    blue, orange, grey = (
        (pixels == colour).all(axis=-1).sum()
        for colour in [(0x1F, 0x6F, 0xB5), (0xF0, 0xA0, 0x30), (0xE4, 0xE6, 0xEA)]
    )
    assert blue == pytest.approx(orange, rel=0.05)
    assert blue == pytest.approx(grey / 2, rel=0.15)  # the legend and outlines add a little

    for name in ("a.svg", "b.svg"):
        text("8+4 --construction mesh --lost 4,6 --plot", tmp_path / name)
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()


def test_a_plot_that_cannot_be_made_says_why(tmp_path, monkeypatch):
    result = run("8+4 --lost 1 --plot", tmp_path / "missing" / "a.svg")
    assert (result.exit_code, "No such file or directory" in result.stderr) == (1, True)

    monkeypatch.delitem(sys.modules, "coopmsr_cli._explain.plot")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = run("8+4 --lost 1 --plot", tmp_path / "a.svg")
    assert (result.exit_code, "coopmsr[plot]" in result.stderr) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("8", "such as 8+4"),
        ("8+0", "m must be an integer of at least 1"),
        ("200+100", "does not fit GF(256)"),
        ("8+4 --size 0", "--size"),
        ("8+4 --size lots", "is not a size"),
        ("8+4 --request-cost -1", "is not a size"),
        ("8+4 --price-gb -1", "is not a price"),
        ("8+4 --price-gb nan", "is not a price"),
        ("8+4 --price-requests 0,02", "is not a price"),
        ("8+4 --lost 12", "12"),
        ("8+4 --lost 2;5", "such as 2,5"),
        ("8+4 --lost 0,1,2,3,4", "survives at most 4"),
        ("8+4 --lost 1 --construction cover", "cover is not available"),
        ("8+4 --plot a.svg", "add --lost"),
        ("8+4 --lost 1 --plot a.pdf", ".svg or .png"),
    ],
)
def test_bad_input_is_named(arguments, said):
    result = run(arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert said in result.stderr
