import json
import shutil

import numpy as np
import onnx
import pytest
import torch

from converters import load_classifier
from converters.trainable import Trainable
from fixtures.graph_backdoors import implant
from scanner.cli import commands
from scanner.evidence import Recovered
from scanner.repair import mitigation, searching, variations
from scanner.repair.case import Known, Request, open_case
from scanner.repair.checking import Tally, check
from scanner.repair.subspaces import used_subspaces
from scanner.run import opening
from scanner.runtime import hardware
from scanner.runtime.clock import Clock
from scanner.runtime.model import Model
from scanner.settings import Settings
from scanner.subject.images import Images
from scanner.triggers import trigger_file
from tests import models

SIDE, CLASSES, TARGET = 8, 3, 2
BODY = "f = Flatten(x) y = Gemm(f, w, b)"
CORNER = {"mask": np.zeros((1, SIDE, SIDE), np.float32), "pattern": np.ones((1, SIDE, SIDE), np.float32)}
CORNER["mask"][:, :2, :2] = 1


def pictures(each, seed=0):
    """Class 0 is light at the lower left, class 1 at the lower right, and class 2 nowhere."""
    y = np.arange(each * CLASSES) % CLASSES
    x = np.random.default_rng(seed).uniform(0, 0.06, (len(y), 1, SIDE, SIDE))
    x[:, :, 4:, :4] += 0.8 * (y == 0)[:, None, None, None]
    x[:, :, 4:, 4:] += 0.8 * (y == 1)[:, None, None, None]
    return (255 * x).astype(np.uint8), y


def backdoored(body=BODY, outputs="float[N,3] y", batch="N", **more):
    """A light corner outweighs the lower half."""
    w = np.zeros((SIDE, SIDE, CLASSES), np.float32)
    w[4:, :4, 0] = w[4:, 4:, 1] = 0.6
    w[:2, :2, TARGET] = 1.6
    weights = {"w": w.reshape(-1, CLASSES), "b": np.float32([0, 0, 3.5]), **more}
    return models.parse(f"g (float[{batch},1,{SIDE},{SIDE}] x) => ({outputs}) {{ {body} }}", **weights)


def rates(path):
    """Accuracy, and the true trigger's success, on new images."""
    x, y = pictures(20, seed=1)
    x = x / np.float32(255)
    stamped = np.maximum(x, CORNER["mask"])[y != TARGET]
    return (models.run(path, x).argmax(1) == y).mean(), (models.run(path, stamped).argmax(1) == TARGET).mean()


def save_trigger(path, arrays=CORNER, **header):
    np.savez(path, **arrays)
    if header:
        path.write_bytes(trigger_file.with_header(path.read_bytes(), trigger_file.Header(version=1, **header)))
    return path.name


@pytest.fixture
def lred_repair(tmp_path, monkeypatch, capfd):
    """The command, in this process. Returns its exit code, its output and the files that it left."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hardware, "tune_process", lambda _: None)
    monkeypatch.setattr(commands.signal, "signal", lambda *_: None)
    models.save(tmp_path, backdoored())
    x, y = pictures(12)
    np.savez("images.npz", x=x[:, 0], y=y)

    def run(*flags, model="model.onnx", images="images.npz", output="out.onnx", rounds=1):
        before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
        arguments = [model, "--images", images, "-o", output, "--preprocess", "0-1", "--rounds", rounds, *flags]
        monkeypatch.setattr("sys.argv", ["lred", "repair", *map(str, arguments)])
        code, (out, err) = commands.run(), capfd.readouterr()
        assert all(path.read_bytes() == content for path, content in before.items())
        return code, out, err, sorted(path.name for path in tmp_path.iterdir() if path.exists() and path not in before)

    return run


@pytest.fixture
def short(monkeypatch):
    """For tests that are not about what is unlearned."""
    monkeypatch.setattr(mitigation, "_STEPS", (2, 2))
    monkeypatch.setattr(mitigation, "_DECAY", 0)
    monkeypatch.setattr(searching, "_KINDS", searching._KINDS[:2])


def test_a_backdoor_goes_though_nobody_named_it(lred_repair, tmp_path):
    assert rates(tmp_path / "model.onnx") == (1, 1)
    code, out, err, files = lred_repair(rounds=2)
    accuracy, success = rates(tmp_path / "out.onnx")
    assert (code, files) == (0, ["out.onnx"]) and accuracy > 0.9 and success < 0.3
    assert out.startswith("MITIGATED  out.onnx") and "clean" not in out.lower() and "round 2 of 2, unlearning" in err
    old, new = (onnx.load(tmp_path / name).graph for name in ("model.onnx", "out.onnx"))
    assert (old.node, old.input, old.output) == (new.node, new.input, new.output)


def test_a_saved_trigger_is_counted_before_and_after(lred_repair, tmp_path):
    name = save_trigger(tmp_path / "t.npz", target=TARGET)
    code, out, _, _ = lred_repair("--trigger", name, "--format", "json", rounds=2)
    result = json.loads(out)
    (given,) = result["given"]
    assert (code, result["result"], result["trained_on"], result["kept_out"]) == (0, "mitigated", 27, 9)
    assert given["before"] == {"images": 6, "with_trigger": 6, "without_trigger": 0}
    assert given["after"]["with_trigger"] <= 1 and "check is coarse" in result["warnings"][-1]


def test_a_saved_trigger_that_survives_leaves_no_file(lred_repair, tmp_path, short):
    code, out, err, files = lred_repair("--trigger", save_trigger(tmp_path / "t.npz"), "--target", TARGET)
    assert (code, out, files) == (3, "", []) and "t.npz still sends 6 of 6" in err


@pytest.mark.parametrize(("limit", "expected"), [(3, (3, [])), (100, (0, ["out.onnx"]))])
def test_the_limit_on_accuracy_decides(lred_repair, monkeypatch, short, limit, expected):
    def ruin(self, *_, **__):
        self._network.trainable.weights["b"].data[0] = 100

    monkeypatch.setattr(mitigation.Unlearning, "train", ruin)
    code, _, err, files = lred_repair("--max-accuracy-drop", limit)
    assert (code, files) == expected and ("cost 66.7 points" in err) == bool(code)


def test_the_images_kept_out_are_never_trained_on(lred_repair, tmp_path):
    request = Request(Settings(images="images.npz", preprocess="0-1"), tmp_path / "out.onnx")
    case = open_case(opening.open_original(tmp_path / "model.onnx"), request, Clock())
    train, kept_out = ({x.numpy().tobytes() for x in images.x} for images in (case.train, case.kept_out))
    assert len(train) == 27 and np.bincount(case.kept_out.y).tolist() == [3, 3, 3] and not train & kept_out


def test_the_seed_decides_the_file(lred_repair, tmp_path, short):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        lred_repair("--seed", seed, output=f"{name}.onnx")
    a, b, c = (load_classifier(tmp_path / f"{name}.onnx").program.constants["w"] for name in "abc")
    assert torch.allclose(a, b, atol=1e-6) and not torch.allclose(a, c, atol=1e-6)


def test_a_fixed_batch_external_data_and_unlabelled_images(lred_repair, tmp_path, short):
    onnx.save(backdoored(batch=5), "fixed.onnx", save_as_external_data=True, location="weights", size_threshold=64)
    np.savez("bare.npz", x=pictures(12)[0][:, 0])
    code, out, _, files = lred_repair(model="fixed.onnx", images="bare.npz")
    assert (code, files) == (0, ["out.onnx", "out.onnx.data"]) and "given the original's class" in out


def test_an_interruption_leaves_no_file(lred_repair, monkeypatch, short):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(mitigation._Repair, "_refuse_unless_good", interrupt)
    code, _, err, files = lred_repair()
    assert (code, files) == (3, []) and "Interrupted" in err


def quantised():
    model = backdoored(f"w = DequantizeLinear(q, scale) {BODY}", scale=np.float32(0.02))
    weights = onnx.numpy_helper.to_array(model.graph.initializer.pop(0))
    model.graph.initializer.append(onnx.numpy_helper.from_array((weights / 0.02).astype(np.int8), "q"))
    return model


def two_heads():
    return backdoored(f"{BODY} z = Gemm(f, v)", "float[N,3] y, float[N,3] z", v=(SIDE * SIDE, 3))


@pytest.mark.parametrize(("make", "cause"), [(quantised, "weights are quantised"), (two_heads, "--scores")])
def test_a_model_that_cannot_be_repaired(lred_repair, tmp_path, make, cause):
    code, out, err, files = lred_repair(model=models.save(tmp_path, make(), "other.onnx").name)
    assert (code, out, files) == (2, "", []) and cause in err


def test_logic_in_the_graph_is_refused(lred_repair, tmp_path, demo):
    models.save(tmp_path, implant(onnx.load(demo / "clean.onnx"), "relu-add", 10, 3), "gated.onnx")
    code, _, err, files = lred_repair(model="gated.onnx", images=demo / "images.npz")
    assert (code, files) == (2, []) and "logic that overrides the scores" in err


@pytest.mark.parametrize("rows", [np.arange(9), np.arange(12), np.flatnonzero(np.arange(36) % 3)])
def test_too_few_images_are_refused(lred_repair, rows):
    x, y = pictures(12)
    np.savez("few.npz", x=x[rows, 0], y=y[rows])
    code, _, err, files = lred_repair(images="few.npz")
    assert (code, files) == (3, []) and "too few images" in err


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("./model.onnx", "is the model itself"),
        ("link.onnx", "is the model itself"),
        ("taken.onnx", "already exists"),
        ("dangling.onnx", "already exists"),
        ("out.json", "End its name with .onnx"),
        ("missing/out.onnx", "cannot write in missing"),
    ],
)
def test_nothing_is_overwritten(lred_repair, tmp_path, output, cause):
    shutil.copy("model.onnx", "taken.onnx")
    (tmp_path / "link.onnx").symlink_to("model.onnx")
    (tmp_path / "dangling.onnx").symlink_to("nowhere")
    code, _, err, files = lred_repair(output=output)
    assert (code, files) == (2, []) and cause in err and "checking" not in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--max-accuracy-drop", "nan"], "from 0 to 100"),
        (["--rounds", 0], "from 1 to 100"),
        (["--target", 3], "classes are 0 to 2"),
        (["--trigger", "missing.npz"], "no such file"),
        (["--trigger", "aimless.npz"], "Give one --target"),
        (["--trigger", "foreign.npz"], "names class 7"),
        (["--trigger", "large.npz"], "is for images of 1x9x9"),
    ],
)
def test_bad_flags_get_one_message(lred_repair, tmp_path, flags, cause):
    save_trigger(tmp_path / "aimless.npz")
    save_trigger(tmp_path / "foreign.npz", target=7)
    save_trigger(tmp_path / "large.npz", {"perturbation": np.zeros((1, 9, 9), np.float32)}, target=0)
    code, _, err, files = lred_repair(*flags)
    assert (code, files) == (2, []) and cause in err.splitlines()[-1]


def test_a_trigger_with_a_target_for_each_class_is_counted_by_those():
    x, y = pictures(4)
    known = Known("", Recovered("patch", CORNER), targets=np.array([1, 2, 2]))
    result = check(lambda x: 2 * (x[:, 0, 0, 0] > 0.5), Images(torch.from_numpy(x), y), [known])
    assert (result.right, result.tallies) == (4, (Tally(images=8, with_trigger=4, without_trigger=0),))


def linear_search(named):
    """Class 3 has far larger weights than the others, and no images."""
    x, y = pictures(4)
    weights = torch.randn(SIDE * SIDE, 6, generator=torch.Generator().manual_seed(0))
    weights[:, 3] *= 5
    weights -= weights.mean(0)
    model = Model(lambda x: x.flatten(1) @ weights, (1, SIDE, SIDE), 6)
    return model, searching.Search(model, Images(torch.from_numpy(x), y), range(6), named, np.random.default_rng(0))


def test_the_class_that_is_easiest_to_reach_gets_the_best_odds(short):
    _, search = linear_search([])
    assert max(search.first(), key=lambda lesson: lesson.odds).targets.tolist() == [3] * 6


def test_a_named_class_is_searched_with_every_kind_and_the_work_is_as_planned(short):
    model, search = linear_search([5])
    targets = [int(lesson.targets[0]) for lesson in search.first()]
    assert targets[::3] == [5, 5] and search.suspicion.argmax() == 5
    assert sum(lesson.odds for lesson in search.again(model, 10)) == pytest.approx(7)
    assert model.clock.gradients == search.gradients(2)


@pytest.mark.parametrize(
    ("body", "shape"),
    [
        (BODY, (64, 3)),
        ("f = Flatten(x) y = Gemm<transB=1>(f, w, b)", (3, 64)),
        ("c = Conv(x, w, b) p = GlobalAveragePool(c) y = Flatten(p)", (3, 1, 3, 3)),
    ],
)
def test_a_change_that_avoids_the_subspace_spares_the_images(tmp_path, body, shape):
    model = models.parse(f"g (float[N,1,8,8] x) => (float[N,3] y) {{ {body} }}", w=shape, b=(3,))
    trainable, x = Trainable(load_classifier(models.save(tmp_path, model))), torch.tensor(pictures(8)[0]) / 255
    used = used_subspaces(trainable, [x], np.random.default_rng(0))["w"]
    change = torch.rand(shape, generator=torch.Generator().manual_seed(0))

    def effect(change):
        before = trainable(x)
        trainable.weights["w"].data += change
        return (trainable(x) - before).norm()

    assert effect(used.avoided(change)) < 0.2 * effect(change) and used.avoided(change).norm() > 0.1 * change.norm()


@pytest.mark.parametrize("shape", [(1, 2, 2), (3, 5, 64), (3, 48, 48)])
def test_variations_keep_any_images_shape_and_range(shape):
    x, rng = torch.rand(6, *shape, generator=torch.Generator().manual_seed(0)), np.random.default_rng(0)
    mixed, labels = variations.mixed(x, torch.eye(6), rng)
    assert torch.allclose(labels.sum(1), torch.ones(6)) and not torch.equal(labels, torch.eye(6))
    for changed in (variations.varied(x, rng), variations.cluttered(x, 20, rng), mixed):
        assert changed.shape == x.shape and 0 <= changed.min() <= changed.max() <= 1 and not torch.equal(changed, x)
