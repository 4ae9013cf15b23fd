import hashlib
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scheduling
from scheduling import InputError, load_model

DATA = Path(__file__).parents[2] / "released" / "data"
JOBS = scheduling.Instance([9, 1, 2, 6, 3], [0, 1, 1, 12, 14])


def stored(kind):
    return DATA / f"model-{kind}-v1.json"


def edited(folder, kind, change):
    """A stored model after `change`, with its checksum renewed as the manual describes."""
    content = json.loads(stored(kind).read_text())
    del content["sha256"]
    change(content)
    text = json.dumps(dict(sorted(content.items())), separators=(",", ":"))
    path = folder / "model.json"
    path.write_text(json.dumps(content | {"sha256": hashlib.sha256(text.encode()).hexdigest()}))
    return path


@pytest.mark.parametrize("name", ["linear", "published", "neural"])
def test_a_model_survives_its_file_and_a_trip_to_another_process(name, tmp_path):
    model = load_model(name)
    model.save(tmp_path / "model.json")
    for copy in load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(copy.scores(JOBS), model.scores(JOBS))
        assert np.array_equal(copy.losses, model.losses)
        assert copy.report == model.report


@pytest.mark.parametrize("kind", ["linear", "neural"])
def test_a_file_of_version_1_keeps_the_scores_that_it_had_when_written(kind):
    record = json.loads((DATA / "model-scores-v1.json").read_text())
    scores = load_model(stored(kind)).scores(scheduling.Instance(record["p"], record["r"]))
    assert np.allclose(scores, record[kind], rtol=1e-4, atol=1e-4)


def test_files_of_version_2_keep_the_scores_and_reports_that_they_had_when_written():
    record = json.loads((DATA / "model-scores-v2.json").read_text())
    p, r, w = (record[column] for column in "prw")
    linear, neural = (load_model(DATA / f"model-{kind}-v2.json") for kind in ("linear", "neural"))
    assert neural.scores(scheduling.Instance(p, r, weights=w)).tolist() == record["neural"]
    assert np.allclose(linear.scores(scheduling.Instance(p[:30], r[:30])), record["linear"])
    assert (neural.report.after, neural.report.wspt) == (2.25, 7.5)
    assert "trained model 1.250" in " ".join(linear.report.split())


def test_a_network_that_only_trusts_the_first_anchor_sorts_as_srpt(tmp_path):
    def silence(content):
        weights = content["weights"]
        weights["out"] = np.zeros_like(weights["out"]).tolist()
        weights["out bias"] = [100, 0, 0, 0, 0]

    instance = scheduling.generate(50, 0.6)
    result = scheduling.solve(instance, "pmlh", edited(tmp_path, "neural", silence))
    assert np.array_equal(result.order, scheduling.solve(instance, "srpt").order)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("linear", lambda c: c.update(version=3), "version 3, from a newer release"),
        ("linear", lambda c: c.update(version="1"), "no valid format version"),
        ("linear", lambda c: c.update(format="other"), "not a scheduling model file"),
        ("linear", lambda c: c.update(kind="forest"), "kind 'forest'"),
        ("linear", lambda c: c.pop("theta"), "lacks the field 'theta'"),
        ("linear", lambda c: c["theta"].pop(), r"theta has shape \(26,\)"),
        ("linear", lambda c: c.update(theta=[float("nan")] * 27), "theta must be finite"),
        ("linear", lambda c: c.update(noise_scale=[-1] * 27), "must not be negative"),
        ("linear", lambda c: c.update(portable="no"), "portable must be true or false"),
        ("linear", lambda c: c.update(ties_by_release=1), "ties_by_release must be true or false"),
        ("neural", lambda c: c.update(weights=[]), "weights must map names to arrays"),
        ("neural", lambda c: c["weights"].pop("out"), "lacks the field 'out'"),
        ("neural", lambda c: c["weights"].update(extra=[1]), "'extra' has no place"),
        ("neural", lambda c: c["weights"]["in"].pop(), "'in' has shape"),
        ("neural", lambda c: c["weights"].update(spread=[0] * 110), "must be positive"),
        ("neural", lambda c: c["weights"].update(centre=[1e300] * 110), "out of range"),
        ("neural", lambda c: c["report"].update(after="good"), "is damaged"),
    ],
)
def test_a_bad_field_is_named(tmp_path, kind, change, message):
    with pytest.raises(InputError, match=message):
        load_model(edited(tmp_path, kind, change))


@pytest.mark.parametrize(
    "content", [b"", b"[1]", b"\xff\xfe\x00", b"[" * 10**5, pickle.dumps({"theta": [0] * 27})]
)
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(InputError, match="damaged or of another kind"):
        load_model(tmp_path / "model.json")


@given(st.sampled_from(["linear", "neural"]), st.floats(0, 1), st.binary(max_size=3), st.booleans())
def test_damage_is_refused_or_harmless(tmp_path_factory, kind, where, noise, truncate):
    whole = stored(kind).read_bytes()
    at = int(where * len(whole))
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_bytes(whole[:at] + noise + (b"" if truncate else whole[at + 1 :]))
    try:
        model = load_model(path)
    except InputError as error:
        assert "damaged.json" in str(error)
    else:
        assert np.array_equal(model.scores(JOBS), load_model(stored(kind)).scores(JOBS))


def test_an_unknown_name_lists_the_shipped_models():
    with pytest.raises(InputError, match="linear, cost, published, neural"):
        load_model("nueral")
    with pytest.raises(InputError, match="not int"):
        load_model(3)
