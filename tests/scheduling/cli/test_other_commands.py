"""`generate`, `train` and `demo`."""

import os
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import scheduling
from scheduling._cli import demo


@pytest.mark.parametrize("command", ["", "solve", "generate", "train", "demo"])
def test_every_command_has_help(cli, command):
    status, out, _ = cli(f"{command} --help")
    assert status == 0
    assert out.startswith(f"usage: python -m scheduling {command}")


def test_the_version_names_the_distribution(cli):
    assert cli("--version").out == f"perturbopt {version('perturbopt')}\n"


@pytest.mark.parametrize("ending", ["csv", "tsv", "json", "xlsx", "txt"])
def test_generated_files_hold_the_generators_jobs(cli, load, ending):
    assert cli(f"generate 12 --rho 0.4 --seed 3 -o new.{ending}").status == 0
    jobs = load(Path(f"new.{ending}"), warns="read as 'p r'" if ending == "txt" else None)
    assert jobs == scheduling.generate(12, 0.4, 3)


@pytest.mark.parametrize("ending", ["csv", "json", "xlsx", "txt"])
def test_generated_files_hold_the_weights(cli, load, ending):
    assert "--weight-column weight" in cli(f"generate 40 --max-weight 3 -o new.{ending}").err
    jobs, plain = load(Path(f"new.{ending}"), weight_column="weight"), scheduling.generate(40)
    assert jobs == scheduling.generate(40, max_weight=3)
    assert set(jobs.weights.tolist()) == {1, 2, 3}
    assert scheduling.Instance(jobs.processing_times, jobs.release_times) == plain


def test_generate_prints_csv(cli):
    Path("new.csv").write_text(cli("generate 5").out)
    assert scheduling.read("new.csv") == scheduling.generate(5)


def test_several_commands_can_fill_one_folder(cli):
    cli("generate 5 --count 2 --seed 8 -o days")
    cli("generate 5 --count 1 --seed 8 --rho 0.5 -o days")
    assert len(os.listdir("days")) == 3
    assert scheduling.read("days/n5-rho1.0-seed9.csv") == scheduling.generate(5, 1.0, 9)


@pytest.mark.filterwarnings("ignore:The trained model is worse")  # Ten instances are few.
def test_files_and_their_labelled_set_train_the_model_that_python_does(cli, refused):
    cli("generate 20 --count 10 --rho 0.6 -o days")
    Path("days/.hidden").write_text("no jobs")
    status, out, _ = cli("train days -o model.json --labels labels.jsonl --plot curve.png")
    expected = scheduling.train([scheduling.generate(20, 0.6, seed) for seed in range(10)])
    assert (status, out) == (0, f"{expected.report}\n")
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")
    assert cli("train labels.jsonl -o again.json").status == 0
    for path in "model.json", "again.json":
        np.testing.assert_allclose(
            scheduling.load_model(path).theta, expected.theta, equal_nan=False
        )
    assert cli("solve jobs.csv --method imlh --model model.json").status == 0
    assert "is a labelled set" in refused("train labels.jsonl jobs.csv -o model.json")


def test_without_files_train_generates_instances(cli):
    assert cli("train --count 2 -o model.json --labels labels.jsonl").status == 0
    assert [len(result.order) for result in scheduling.load_labels("labels.jsonl")] == [50, 50]
    assert scheduling.load_model("model.json").kind == "linear"


def test_the_neural_model_gets_the_files_and_its_flags_but_no_labels(cli):
    model = scheduling.load_model("linear")
    with mock.patch("scheduling._training.train.train", autospec=True, return_value=model) as train:
        flags = "--model neural --steps 7 --from-scratch --checkpoint state --seed 3"
        status, out, _ = cli(f"train jobs.csv -o model.json {flags}")
    assert (status, out) == (0, f"{model.report}\n")
    assert train.call_args.args == ([scheduling.read("jobs.csv")], None)
    given = {"model": "neural", "steps": 7, "from_scratch": True, "checkpoint": "state", "seed": 3}
    assert given.items() <= train.call_args.kwargs.items()


def test_the_cost_model_gets_the_files_and_no_labels(cli):
    model = scheduling.load_model("cost")
    with mock.patch("scheduling._training.train.train", autospec=True, return_value=model) as train:
        status, _, err = cli("train jobs.csv -o model.json --model cost")
    assert status == 0 and "labelled" not in err
    assert train.call_args.args == ([scheduling.read("jobs.csv")], None)
    assert train.call_args.kwargs["model"] == "cost"


def test_the_demo_compares_the_three_methods_with_the_optimum(cli, monkeypatch):
    for name, small in {"SIZES": (20,), "TRAINING_COPIES": 1, "TEST_COPIES": 1}.items():
        monkeypatch.setattr(demo, name, small)
    monkeypatch.setattr("scheduling._training.cost._MOST_REPAIRED", 0)
    status, out, _ = cli("demo")
    rows = [line.split() for line in out.splitlines() if line.endswith(" ms")]
    gaps = {(method, source): float(gap.rstrip("%")) for method, source, gap, *_ in rows}
    assert status == 0
    for source in "imitation", "costs":
        assert 0 <= gaps["itmlh", source] <= gaps["imlh", source] < gaps["pmlh", source] < 20


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "name a command"),
        ("sort", "invalid choice"),
        ("generate ten", "N: 'ten'"),
        ("generate 3000000", "at most 2,000,000"),
        ("generate 5 --rho inf", "rho"),
        ("generate 5 --count 2", "--output"),
        ("generate 5 --max-weight 0", "--max-weight: '0'"),
        ("train -o model.json --weight-column w", "is for files of jobs"),
        ("train jobs.csv -o model.json --weight-column release_time --release-column 3", "neural"),
        ("generate 5 --count 2 -o jobs.csv", "jobs.csv"),
        ("train jobs.csv", "--output"),
        ("train jobs.csv -o jobs.csv", "would overwrite"),
        ("train jobs.csv -o absent/model.json", "No such file"),
        ("train absent.csv -o model.json", "absent.csv"),
        ("train empty -o model.json", "has no files"),
        ("train jobs.csv -o model.json --count 5", "either it or files"),
        ("train jobs.csv -o model.json --steps 5", "--steps is for the neural model"),
        ("train jobs.csv -o model.json --model cost --labels l", "--labels is for the linear"),
        ("train jobs.csv -o model.json --model cost --steps 5", "--steps is for the neural"),
        ("train jobs.csv -o model.json --model neural --time-limit 0", "for the linear model"),
    ],
)
def test_misuse_is_named(refused, command, cause):
    os.mkdir("empty")
    assert cause in refused(command)
    assert sorted(os.listdir()) == ["empty", "jobs.csv"]
