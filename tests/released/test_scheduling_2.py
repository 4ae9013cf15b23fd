"""What `scheduling` saved in the second release. It wrote these files, and they never change."""

import json
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest

import scheduling

DATA = Path(__file__).parent / "data" / "scheduling-2"
EXPECTED = json.loads((DATA / "expected.json").read_text())
JOBS = scheduling.Instance([9, 1, 2], [0, 1, 1], ["cut", "drill", "sand"], weights=[20, 1, 0.5])
DAYS = [scheduling.Instance(p, r, weights=w) for p, r, w in EXPECTED["days"]]


def load(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def scores(model):
    p, r, w = EXPECTED["probe"]
    return model.scores(scheduling.Instance(p, r, weights=w if model.kind == "neural" else None))


def test_a_weighted_instance_opens_and_is_solved():
    assert load("Instance") == JOBS
    assert scheduling.solve(load("Instance")).cost == 20 * 9 + 10 + 12 / 2


def test_weighted_results_open_and_print():
    result, dated = load("Result"), load("Result-dated")
    assert result.instance == JOBS
    assert (result.cost, result.total_completion_time, result.is_optimal) == (196, 31, True)
    assert "cut, drill, sand" in result.summary()
    assert dated.cost == 8 * 7200 + 8700
    assert "2026-05-04 11:25:00" in dated.render("csv") and "0:25:00" in dated.render("csv")


def test_an_error_opens():
    error = load("InputError")
    assert (type(error), str(error)) == (scheduling.InputError, "job 1 has no weight")


def test_batches_open():
    batch, result = load("Batch"), load("BatchResult")
    assert isinstance(batch, scheduling.Batch) and isinstance(result, scheduling.BatchResult)
    assert result.total_completion_time.tolist() == [19, 8]
    assert scheduling.solve_batch(batch).order.tolist() == result.order.tolist()


@pytest.mark.parametrize("kind", ["linear", "neural"])
def test_a_model_keeps_its_scores_its_report_and_its_file(kind, tmp_path):
    path = DATA / f"Model-{kind}.json"
    for model in load(f"Model-{kind}"), scheduling.load_model(path):
        np.testing.assert_allclose(scores(model), EXPECTED["scores"][kind], rtol=1e-9)
        assert str(model.report) == EXPECTED["reports"][kind]
        model.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("name", ["linear", "published", "neural"])
def test_a_shipped_model_keeps_its_scores(name):
    found = scores(scheduling.load_model(name))
    np.testing.assert_allclose(found, EXPECTED["shipped"][name], rtol=1e-9)


def test_a_labelled_set_opens_and_grows(tmp_path):
    results = scheduling.load_labels(DATA / "labels.jsonl")
    assert [[result.order.tolist(), result.cost] for result in results] == EXPECTED["labels"]
    instances = [result.instance for result in results]
    assert instances[:2] == [JOBS, load("Result-dated").instance]
    (tmp_path / "labels").write_bytes((DATA / "labels.jsonl").read_bytes())
    scheduling.label([*instances, DAYS[0]], tmp_path / "labels")
    assert len(scheduling.load_labels(tmp_path / "labels")) == 4


def test_training_resumes_from_a_checkpoint(tmp_path):
    path = tmp_path / "checkpoint"
    path.write_bytes(lzma.decompress((DATA / "checkpoint.json.xz").read_bytes()))
    start = DATA.parent / "model-neural-v2.json"
    model = scheduling.train(DAYS, model=start, steps=4, checkpoint=path)
    np.testing.assert_allclose(model.losses, EXPECTED["losses"], atol=0.002)
    assert scores(model).tolist() == EXPECTED["scores"]["neural"]


@pytest.mark.parametrize("name", ["tuned", "fresh"])
def test_a_checkpoint_of_the_full_network_would_be_taken_for_the_same_run(name, tmp_path):
    """Such a file is large, so only what decides whether it resumes is kept."""
    path = tmp_path / "checkpoint"
    scheduling.train(DAYS, model="neural", from_scratch=name == "fresh", steps=4, checkpoint=path)
    saved = json.loads(path.read_text())
    shapes = [list(np.shape(array)) for array in saved["arrays"]]
    assert {"run": saved["run"], "shapes": shapes} == EXPECTED["runs"][name]
