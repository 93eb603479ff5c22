import csv

import pytest

from obsta_app.cli import main
from obsta_app.engine import ALGORITHMS
from obsta_app.networks import weights
from obsta_app.simulation import traces


def get_total_costs(document):
    return {run["algorithm"]: run["total_cost"] for run in document["runs"]}


def test_cli_choices_match_lazily_loaded_modules():
    assert (("auto", *weights.WEIGHT_METHODS), (*traces.CHURNS,)) == (main.WEIGHTS, main.CHURNS)


def test_paper_example_handles_slot_without_events(obsta, tmp_path):
    (tmp_path / "trace.csv").write_text("slot,node,event\n1,d1,join\n2,d2,join\n4,d2,leave\n")
    options = "--source s --algorithm obsta --alpha 1 --beta 0.2 --json"
    (run,) = obsta("simulate", "example", "--trace", tmp_path / "trace.csv", *options.split())["runs"]
    assert [slot["total_cost"] for slot in run["slots"][:2]] == pytest.approx([11, 18])
    assert sorted(run["slots"][1]["edges"]) == [["a", "b"], ["a", "d1"], ["b", "d2"], ["s", "a"]]
    assert [slot["members"] for slot in run["slots"][2:]] == [["d1", "d2"], ["d1"]]


def test_defaults_are_reported_and_saved_trace_replays(obsta, tmp_path):
    first = obsta("simulate", "ba:60", "--slots", 9, "--save-trace", tmp_path / "trace.csv", "--json")
    assert "no --source" in obsta.stderr and "synthetic steady churn" in obsta.stderr
    replayed = obsta("simulate", "ba:60", "--trace", tmp_path / "trace.csv", "--source", first["source"], "--json")
    assert get_total_costs(first) == get_total_costs(replayed)


def test_samples_produce_table_csv_and_plots(obsta, tmp_path):
    files = {
        name: tmp_path / f"{name}.{extension}" for name, extension in (("csv", "csv"), ("plot", "png"), ("map", "svg"))
    }
    output = obsta(
        "simulate", "Abilene", "--slots", 5, "--samples", 2, *(f"--{name}={path}" for name, path in files.items())
    )
    assert "kilometres" in output and [line.split()[0] for line in output.splitlines()[-5:]] == list(ALGORITHMS)
    assert len(list(csv.DictReader(files["csv"].read_text().splitlines()))) == 5 * 2 * 5
    assert files["plot"].read_bytes().startswith(b"\x89PNG") and "<svg" in files["map"].read_text()


def test_unreachable_members_are_reported_and_not_fatal(obsta, tmp_path):
    (tmp_path / "links.csv").write_text("source,target,weight\na,b,1\nc,d,1\n")
    (tmp_path / "trace.csv").write_text("slot,node,event\n1,b,join\n1,d,join\n")
    document = obsta("simulate", tmp_path / "links.csv", "--trace", tmp_path / "trace.csv", "--source", "a", "--json")
    assert set(get_total_costs(document).values()) == {1.1}
    assert "left out: d" in obsta.stderr


def test_inputs_are_not_overwritten_and_csv_formulas_are_escaped(obsta, tmp_path):
    links, trace = tmp_path / "links.csv", tmp_path / "trace.csv"
    links.write_text("source,target\na,=1+1\n")
    assert "overwrite" in obsta("simulate", links, "--csv", links, fails=True)
    obsta("simulate", links, "--source", "a", "--slots", 1, "--save-trace", trace)
    assert "1,'=1+1,join" in trace.read_text()
    assert obsta("simulate", links, "--source", "a", "--trace", trace, "--json")["runs"][0]["slots"][0]["members"] == [
        "=1+1"
    ]


def test_reference_workload_has_exact_spt_cost_and_obsta_plus_is_cheapest(obsta, data):
    row = next(csv.DictReader((data / "workloads" / "reference.csv").read_text().splitlines()))
    name, options = data / "workloads" / row["name"], (f"--{key}={row[key]}" for key in ("source", "alpha", "beta"))
    costs = get_total_costs(obsta("simulate", f"{name}.links.csv", "--trace", f"{name}.trace.csv", *options, "--json"))
    assert costs["spt"] == pytest.approx(float(row["spt"]), abs=0.01)
    assert float(row["lower_bound"]) < costs["obsta+"] == min(costs.values())


def test_groups_share_capacity_and_rejections_are_reported(obsta, tmp_path):
    files = {
        "links": "source,target,weight,capacity\na,b,1,10\na,b,2,10\nb,c,1,\n",
        "groups": "group,source,rate\nx,a,8\ny,a,8\nz,a,8\n",
        "trace": "slot,node,event,group\n1,c,join,x\n1,c,join,y\n1,b,join,z\n3,c,leave,x\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    command = "simulate", tmp_path / "links", "--groups", tmp_path / "groups", "--trace", tmp_path / "trace"
    (run,) = obsta(*command, "--algorithm", "obsta+", "--json")["runs"]
    assert [[slot["refused"] for slot in group["slots"]] for group in run["groups"]] == [
        [[], [], []],
        [[], [], []],
        [["b"], ["b"], []],
    ]
    assert (run["fullest_link"], run["groups"][2]["slots"][2]["edges"]) == (0.8, [["a", "b"]])
    assert "st refused b in z for 2 slots" in obsta(*command)
    (tmp_path / "groups").write_text("group,source,rate\nx,a,8\n")
    assert "trace:3: group 'y' is not in" in obsta(*command, fails=True)


def test_a_trace_with_groups_is_never_merged(obsta, tmp_path):
    (tmp_path / "trace.csv").write_text("slot,node,event,group\n1,1,join,x\n1,1,join,y\n")
    options = "--source 0 --weights unit --alpha 0 --json"
    assert set(
        get_total_costs(obsta("simulate", "ring:4", "--trace", tmp_path / "trace.csv", *options.split())).values()
    ) == {2}


def test_generated_lineup_replays(obsta, tmp_path):
    common = "simulate", "fattree:4", "--capacity", 60, "--algorithm", "obsta+", "--json"
    saved = "--save-groups", tmp_path / "groups.csv", "--save-trace", tmp_path / "trace.csv"
    first = obsta(*common, "--channels", 20, "--slots", 12, *saved)
    replayed = obsta(*common, "--groups", saved[1], "--trace", saved[3], "--slots", 12)
    assert first["runs"][0]["groups"] == replayed["runs"][0]["groups"]


def test_max_stretch_is_printed_and_unsupported_algorithms_warn(obsta):
    output = obsta("simulate", "ba:80", "--slots", 20, "--max-stretch", 1.2)
    stretch = {line.split()[0]: float(line.split()[-1]) for line in output.splitlines()[-5:]}
    assert max(stretch["obsta+"], stretch["greedy"]) <= 1.2 < stretch["st"]
    assert "st cannot honour --max-stretch" in obsta.stderr and "obsta cannot" in obsta.stderr


def test_a_pdf_embeds_truetype_fonts(obsta, tmp_path):
    obsta("simulate", "ring", "--slots", 3, "--plot", path := tmp_path / "costs.pdf")
    assert (b"/FontFile2" in path.read_bytes(), b"/Type3" in path.read_bytes()) == (True, False)
