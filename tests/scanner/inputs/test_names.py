import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scanner.errors import InputError
from scanner.inputs.labels import ImageLabels, assignments
from scanner.inputs.name_rows import Reading
from scanner.inputs.names import from_metadata, from_text, read_labels

NAMES = ["cat", "café au lait", "dog"]
SAVED = [
    ("l.txt", "cat\ncafé au lait\ndog\n"),
    ("l.txt", "\ufeffcat \r\n\r\ncafe\u0301 au lait\r\ndog"),
    ("l.txt", "0 cat\n1: café au lait\n2\tdog\n".encode("utf-16")),
    ("l.txt", "cat, café au lait, dog"),
    ("l.txt", "1. cat\n2. café au lait\n3. dog"),
    ("l.txt", "001.cat\n002.café au lait\n003.dog"),
    ("l.txt", "0 - cat\n1 - café au lait\n2 - dog"),
    ("l.txt", "0: 'cat',\n1: 'café au lait',\n2: 'dog',"),
    ("l.txt", "n00000009 cat\nn00000002 café au lait\nn00000003 dog"),
    ("l.txt", "dog,2\ncat,0\ncafé au lait,1"),
    ("l.txt", "name\tindex\ndog\t2\ncat\t0\ncafé au lait\t1"),
    ("l.txt", "dog 2\ncat 0\ncafé au lait 1"),
    ("l.txt", "__background__\ncat\ncafé au lait\ndog"),
    ("l.txt", "0:background\n1:cat\n2:café au lait\n3:dog"),
    ("l.txt", "{2: 'dog',\n 0: 'cat',\n 1: \"café au lait\"}"),
    ("l.py", "# the classes\nCLASSES = ('cat', 'café au lait', 'dog')\n"),
    ("l.yaml", "path: x\nnc: 3\nnames:\n  0: cat  # meow\n  1: café au lait\n  2: dog\nval: y\n"),
    ("l.yaml", "nc: 3\nnames: ['cat', café au lait,\n  dog]\n"),
    ("l.yml", "names:\n- cat\n- 'café au lait'\n- dog\n"),
    ("l.csv", "ClassId,SignName\n2,dog\n0,cat\n1,café au lait\n"),
    ("l.csv", 'sep=;\nMy classes;;\nname;id;\n"cat";1.0;\ncafé au lait;2.0;\ndog;3.0;\n;;\n'),
    ("l.csv", "label\ncat\ncafé au lait\ndog\n"),
    ("l.csv", "id,name,note\n0,cat,ok\n1,café\xa0au lait,redo\n2,dog,\n"),
    ("l.csv", "dog,2\ncat,0\ncafé au lait,1"),
    ("l.csv", "name,label\ndog,2\ncat,0\ncafé au lait,1"),
    ("l.csv", "name,images\ncat,40\ncafé au lait,52\ndog,47"),
    ("l.csv", "0,background\n1,cat\n2,café au lait\n3,dog"),
    ("l.csv", "dog,2.0e+00\ncat,0.0e+00\ncafé au lait,1.0e+00"),
    ("l.csv", ",0\n0,cat\n1,café au lait\n2,dog"),
    ("l.json", NAMES),
    ("l.json", {"dog": 2, "cat": 0, "café au lait": 1}),
    ("l.json", {"id2label": {"0": "cat", "2": "dog", "1": "café au lait"}}),
    ("l.json", {"0": ["n1", "cat"], "1": ["n2", "café au lait"], "2": ["n3", "dog"]}),
    ("l.json", {"mean": [0.5, 0.4, 0.3], "class_names": NAMES, "channels": ["r", "g", "b"]}),
    ("l.json", {"size": 224, "animals": NAMES, "version": "2"}),
    ("l.json", {"model": {"arch": "resnet", "class_to_idx": {"dog": 2, "cat": 0, "café au lait": 1}}}),
    ("l.json", {"categories": [{"name": name, "id": at + 1, "group": "any"} for at, name in enumerate(NAMES)][::-1]}),
]


def encoded(content):
    if isinstance(content, list | dict):
        content = json.dumps(content)
    return content.encode() if isinstance(content, str) else content


def shown(reading):
    return [aliases[-1] for aliases in reading.names]


@pytest.mark.parametrize(("name", "content"), SAVED)
def test_labels_however_they_were_saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(encoded(content))
    assert shown(read_labels(tmp_path / name, 3)[0]) == NAMES


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("l.csv", "a\nb\n", "names 2 classes"),
        ("l.txt", "a\nb\nc\nd", "names 4 classes"),
        ("l.csv", "a\ncafé\nc".encode("cp1252"), "line 2.*UTF-8"),
        ("l.csv", "0,a\n1,b\n5,c", "indices"),
        ("l.txt", "a,0\nb,5\nc,1", "indices"),
        ("l.csv", "0,a\n1,b\n2,c\n3,d", "names 4 classes"),
        ("l.json", {"a": 0, "b": 1, "c": 1}, "indices"),
        ("l.json", {"size": 224, "arch": "resnet", "version": 2}, "no list or mapping"),
        pytest.param("l.txt", "{0x" + "f" * 9000 + ": ['a']}", "names 1 classes", id="a key too long to print"),
        ("l.txt", "{0: __import__('os').getcwd(), 1: 'b', 2: 'c'}", "nor a plain Python"),
    ],
)
def test_bad_labels_name_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(encoded(content))
    with pytest.raises(InputError, match=message):
        read_labels(tmp_path / name, 3)


@pytest.mark.parametrize("names", [["grade 0", "grade 1", "grade 2"], ["10 km", "30 km", "50 km"], ["7", "3", "5"]])
def test_numbers_can_be_part_of_names(names):
    assert list(map(shown, from_text("\n".join(names), 3, "file"))) == [names]


def test_a_file_with_two_readings_gives_both():
    assert list(map(shown, from_text('{"1": 2, "2": 0, "3": 1}', 3, "file"))) == [["2", "3", "1"], ["2", "0", "1"]]
    assert list(map(shown, from_text("2 b\n1 a\n3 c", 3, "file"))) == [["a", "b", "c"], ["b", "a", "c"]]


def test_metadata_that_names_no_classes_is_passed_over():
    assert shown(from_metadata({"labels": "a, b", "names": "['x', 'y', 'z']"}, 3)[0]) == ["x", "y", "z"]
    assert from_metadata({"author": "a, b, c"}, 3) == []


def assign(labels, classes, names=None, **more):
    readings = [Reading([(name,) for name in names])] if names else []
    return assignments(ImageLabels(labels, **more), classes, readings, strict=bool(names))[0].indices


def test_folder_names_become_indices():
    assert assign(["10", "2", "007"], 12) == {"10": 10, "2": 2, "007": 7}
    assert assign(["1", "2", "3"], 3) == {"1": 0, "2": 1, "3": 2}
    assert assign(["dog", "cat"], 2) == {"cat": 0, "dog": 1}
    assert assign(["dog", "cat", "CAT", "cat."], 2) == {"cat": 0, "CAT": 0, "cat.": 0, "dog": 1}
    assert assign(["dog", "cat"], 2, empty=["logs"]) == {"cat": 0, "dog": 1}
    assert assign(["dog", "cat"], 3, empty=["cow"]) == {"cat": 0, "dog": 2}
    assert assign(["dog", "cat"], 2, order=["dog", "cat"]) == {"cat": 1, "dog": 0}
    assert assign(["Ankle_Boot"], 2, ["shirt", "ankle boot"]) == {"Ankle_Boot": 1}
    assert assign(["a", "A"], 3, ["A", "b", "a"]) == {"A": 0, "a": 2}
    assert assign(["002.Sea_Gull"], 2, ["sea gull", "tern"]) == {"002.Sea_Gull": 0}
    assert assign(["n00000002", "n00000001"], 2, ["b", "a"]) == {"n00000001": 0, "n00000002": 1}
    with pytest.raises(InputError, match="order is unknown"):
        assign(["dog", "cat"], 3)
    with pytest.raises(InputError, match="'cow' is not in the labels"):
        assign(["cow", "cat"], 2, ["cat", "dog"])
    with pytest.raises(InputError, match=r"'dog 2' is not in the labels"):
        assign(["dog 2"], 2, ["cat", "dog"])


@given(st.permutations(range(6)), st.sampled_from(["{i},{n}", "{n},{i}", "{n}\t{i}", "{i}: {n}"]), st.integers(0, 1))
def test_rows_in_any_order_keep_their_indices(order, form, first):
    names = ["ant", "bee", "cat", "dog", "eel", "fox"]
    text = "\n".join(form.format(i=at + first, n=names[at]) for at in order)
    assert shown(from_text(text, 6, "file")[0]) == names
