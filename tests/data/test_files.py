import contextlib
import gzip
import io
import subprocess
import sys
import tarfile
import tempfile
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fudge_cvx as fc

NODES, GROUPS = ["NA", "01", "1", "Fré"], ["nd", "0"]
VALUES = np.random.default_rng(0).normal(size=(2, 2, 4, 3)).round(4)


def long_table(values=VALUES, nodes=NODES):
    levels = [GROUPS, range(values.shape[1]), nodes, np.arange(values.shape[3]) / 2]
    index = pd.MultiIndex.from_product(levels, names=["group", "sample", "node", "time"])
    return pd.Series(values.ravel(), index, name="value").reset_index()


def wide_table(*arguments):
    table = long_table(*arguments)
    wide = table.pivot_table("value", ["group", "sample", "time"], "node", sort=False)
    return wide.reset_index()


def read(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return fc.read_curves(tmp_path / "table", **options)


def assert_right(curves, values=VALUES, nodes=NODES):
    assert list(curves["node"].values) == nodes
    assert list(curves["group"].values) == list(np.repeat(GROUPS, values.shape[1]))
    assert list(curves["time"].values) == list(np.arange(values.shape[3]) / 2)
    np.testing.assert_allclose(curves.values, values.reshape(-1, *values.shape[2:]), rtol=1e-12)


def workbook(table):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as writer:
        pd.DataFrame([["notes"]]).to_excel(writer, sheet_name="About")
        table.to_excel(writer, sheet_name="Data", index=False, startrow=2, startcol=1)
    return buffer.getvalue()


def csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


FORMS = {
    "csv": csv,
    "tsv": lambda t: csv(t, sep="\t"),
    "gzip": lambda t: gzip.compress(csv(t).encode()),
    "xlsx": workbook,
    "bom": lambda t: csv(t).encode("utf-8-sig"),
    "utf-16": lambda t: csv(t, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: csv(t).encode("utf-16-be"),
    "code page": lambda t: csv(t).encode("cp1252"),
    "crlf": lambda t: csv(t, lineterminator="\r\n"),
    "decimal comma": lambda t: csv(t, sep=";", decimal=","),
    "quoted": lambda t: csv(t, quoting=1),
    "title": lambda t: 'Study 7, "time" by group\n\n' + csv(t),
    "blank rows": lambda t: csv(t).replace("\n", "\n\n,,,,\n"),
    "padded": lambda t: csv(t).replace(",", " , "),
    "header case": lambda t: csv(t.rename(columns={"group": "Group", "time": " TIME"})),
    "row numbers": lambda t: csv(t, index=True),
    "trailing comma": lambda t: csv(t).replace("\n", ",\n"),
}


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("layout", [long_table, wide_table])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_table(tmp_path, form, layout):
    assert_right(read(tmp_path, FORMS[form](layout())))


@settings(max_examples=60)
@given(
    st.lists(
        st.text("aB1 0.,;\"'=$é-", min_size=1, max_size=4).map(str.strip).filter(bool),
        min_size=2,
        max_size=3,
        unique=True,
    ),
    st.sampled_from(sorted(set(FORMS) - {"padded", "xlsx"})),
    st.sampled_from([long_table, wide_table]),
    st.integers(-9, 9),
)
def test_any_small_table_reads_back_the_same(nodes, form, layout, exponent):
    values = np.random.default_rng(0).normal(size=(2, 2, len(nodes), 3)) * 10.0**exponent
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        assert_right(read(Path(folder), FORMS[form](layout(values, nodes))), values, nodes)


@settings(max_examples=150)
@given(st.sampled_from(sorted(FORMS)), st.floats(0, 1), st.integers(0, 400), st.binary(max_size=4))
def test_damage_gives_an_input_error_and_nothing_else(form, where, length, junk):
    content = FORMS[form](long_table())
    content = content.encode() if isinstance(content, str) else content
    cut = int(where * len(content))
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        contextlib.suppress(fc.InputError),
    ):
        curves = read(Path(folder), content[:cut] + junk + content[cut + length :])
        assert np.isfinite(curves).any("time").all()


def test_a_guessed_code_page_is_announced_and_can_be_overruled(tmp_path):
    nodes = ["Лоб", "Темя", "Висок", "Затылок"]
    content = csv(long_table(VALUES, nodes)).encode("cp1251")
    with pytest.warns(fc.DataWarning, match="encoding="):
        assert_right(read(tmp_path, content), VALUES, nodes)
    assert_right(read(tmp_path, content, encoding="cp1251"), VALUES, nodes)


def test_an_accent_stored_in_two_ways_is_one_label(tmp_path):
    assert_right(read(tmp_path, "Fre\u0301".join(csv(long_table()).rsplit("Fré", 1))))


def test_an_ambiguous_comma_is_asked_about(tmp_path):
    text = "sample;group;node;time;value\n1;a;x;0;1,234\n1;a;x;1;2,500\n"
    with pytest.raises(fc.InputError, match="decimal="):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",")[0, 0, 0] == 1.234
    assert read(tmp_path, text, decimal=".")[0, 0, 0] == 1234


def test_rows_in_any_order_give_the_same_curves():
    curves = fc.read_curves(long_table().sample(frac=1, random_state=0))
    assert_right(in_order(curves.sel(node=NODES)))


def in_order(curves):
    keys = list(zip(map(GROUPS.index, curves["group"].values), curves["sample_name"].values))
    return curves[sorted(range(len(keys)), key=keys.__getitem__)]


def test_repeats_are_dropped_if_identical_and_refused_if_not(tmp_path):
    table = long_table().assign(session="one")
    with pytest.warns(fc.DataWarning, match="3 duplicate rows.*line 50"):
        assert_right(read(tmp_path, csv(pd.concat([table, table[:3]]))))
    with pytest.raises(fc.InputError, match=r"lines 2 and 50.*sample.*'session'"):
        read(tmp_path, csv(pd.concat([table, table.assign(value=1, session="two")])))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda t: csv(t.astype(object).replace(VALUES[0, 0, 1, 0], "oops")), "'oops' on line 5"),
        (lambda t: "Title\n\n" + csv(t.replace(VALUES[0, 0, 1, 0], np.inf)), "line 7"),
        (lambda t: csv(t.rename(columns={"value": "volts"})), "no column 'value'.*'volts'"),
        (lambda t: csv(t.drop(columns="group")), "no column 'group'"),
        (lambda t: csv(t.query("not (group == 'nd' and node == '01')")), "node '01'.*'nd'"),
        (lambda t: csv(t.replace({"node": {"01": ""}})), "empty on line 5"),
        (lambda t: csv(t) + "nd,0,NA,7,1,5\n", "line 50"),
        (lambda t: csv(t) + "nd,0,NA,7,1,5,5\n", "line 50"),
        (lambda t: csv(t[:0]), "no rows"),
        (lambda t: "", "empty"),
        (lambda t: gzip.compress(csv(t).encode())[:-20], "damaged"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, damage, message):
    with pytest.raises(fc.InputError, match=message):
        read(tmp_path, damage(long_table()))


def test_a_word_in_a_wide_table_does_not_cost_the_node(tmp_path):
    with pytest.raises(fc.InputError, match="'oops' on line 2"):
        read(tmp_path, csv(wide_table().astype(object).replace(VALUES[0, 0, 1, 0], "oops")))


def test_rows_can_be_selected_and_trials_averaged(tmp_path):
    table = long_table().assign(subject="01", condition="S1")
    both = csv(pd.concat([table, table.assign(condition="S2", value=0)]))
    curves = read(tmp_path, both, where={"condition": "S1"}, average="subject")
    assert_right(curves, VALUES.mean(axis=1, keepdims=True))
    assert list(curves["subject"].values) == ["01", "01"]
    with pytest.raises(fc.InputError, match="'S1', 'S2'"):
        read(tmp_path, both, where={"condition": "S3"})


def test_memory_follows_the_rows_when_every_time_stamp_differs():
    table = long_table(np.ones((2, 50, 4, 50)))
    table["time"] += np.random.default_rng(0).uniform(0, 0.1, len(table))
    fc.read_curves(long_table())  # so that no import is counted
    tracemalloc.start()
    curves = fc.read_curves(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * len(table)
    assert (curves["observed_at"].values.ravel() == table["time"]).all()


def test_array_files(tmp_path):
    curves = fc.read_curves(long_table())
    for engine in ("h5netcdf", "scipy"):
        curves.rename(node="channel").T.to_netcdf(tmp_path / "curves.nc", engine=engine)
        assert_right(fc.read_curves(tmp_path / "curves.nc"))
    labels = {"time": curves["time"].values, "nodes": NODES}
    np.savez(tmp_path / "groups.npz", **dict(zip(GROUPS, VALUES)), **labels)
    np.savez(tmp_path / "one.npz", data=curves.values, group=np.repeat(GROUPS, 2), **labels)
    for name in ("groups.npz", "one.npz"):
        assert_right(fc.read_curves(tmp_path / name))
    np.savez(tmp_path / "pickled.npz", a=np.array([{}]))
    with pytest.raises(fc.InputError, match="pickle"):
        fc.read_curves(tmp_path / "pickled.npz")


def uci_trial(heading, number):
    rows = [
        f"# {name} chan 0\n" + "".join(f"{number} {name} {t} {number + t}.5\n" for t in range(3))
        for name in ("FP1", "nd")
    ]
    return gzip.compress(
        f"# x.rd\n# 3.906000 msecs uV\n# {heading}, trial {number}\n{''.join(rows)}".encode()
    )


def test_uci_folders_and_nested_archives(tmp_path):
    folder = tmp_path / "full"
    for subject in ("co2a0000001", "co3c0000002"):
        (folder / subject).mkdir(parents=True)
        for k, heading in enumerate(["S1 obj ", "S2 match ", "S2 nomatch err", "S1 obj "]):
            (folder / subject / f"{subject}.rd.00{k}.gz").write_bytes(uci_trial(heading, k))
        (folder / subject / f"{subject}.rd.009.gz").write_bytes(gzip.compress(b"# x.rd\n"))
        with tarfile.open(tmp_path / f"{subject}.tar.gz", "w:gz") as inner:
            inner.add(folder / subject, subject)
    with tarfile.open(tmp_path / "all.tar", "w") as outer:
        for inner in tmp_path.glob("*.tar.gz"):
            outer.add(inner, inner.name)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(tmp_path / "all.tar", "all.tar")
    for source in (folder, tmp_path / "all.tar", tmp_path / "all.zip"):
        with pytest.warns(fc.DataWarning) as caught:
            curves = fc.read_curves(source, where={"condition": "S1"}, average="subject")
        assert ["empty" in str(caught[0].message), "err" in str(caught[1].message)] == [True, True]
        assert (
            list(curves["group"].values) == ["a", "c"]
            and (curves.sel(node="nd") == [2, 3, 4]).all()
        )


def test_the_raw_uci_files_match_the_table(shared, eeg):
    raw = fc.read_curves(shared / "eeg" / "uci_raw")
    assert raw.shape == (16, 64, 256) and eeg.shape == (99, 64, 256)
    one = {"subject": "co2c0000337", "trial": 2}
    assert (fc.select_samples(raw, one).values == fc.select_samples(eeg, one).values).all()


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_under_a_memory_cap_large_work_is_refused_before_it_is_allocated():
    code = """
import resource, numpy as np, pandas as pd, fudge_cvx as fc
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
scores = fc.as_scores({g: np.random.default_rng(g).normal(size=(3, 6000, 5)) for g in (0, 1)})
lopsided = pd.DataFrame({"sample": np.r_[:30000, [0] * 30000], "time": np.arange(60000)})
for work in (
    lambda: fc.score_covariance(scores),
    lambda: fc.FuDGE(scores, symmetric=True).lambda_floor,
    lambda: fc.permutation_test(scores),
    lambda: fc.simulate(p=50000),
    lambda: fc.read_curves(lopsided.assign(group="a", node="x", value=1.0)),
):
    try:
        work()
    except fc.InputError as error:
        print(error)
"""
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True).count("GB of memory") == 5
    )
