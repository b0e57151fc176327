"""Files as people save them give the same numbers as clean ones, or a message that settles the doubt."""

import io
import re
import zipfile

import h5py
import ml_dtypes
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from safetensors.numpy import save_file
from scipy import io as matlab
from scipy import sparse, stats

import largecommot as lc
from largecommot.io.inputs import read_matrix, read_samples, read_weights
from largecommot.io.options import FileOptions
from largecommot.io.questions.sources import parse_distribution
from largecommot.io.selection import Selection

PAIRS = [[1.5, -2.0], [0.25, 3.0], [1000.0, 0.5]]
COLUMN = [[1.5], [-0.25], [3.0]]
NO_READINGS = ["<LOD", ">400", "<0.5", "BDL", "n.d.", "overflow", "~3", "12kg", "(1.25)"]
shared_folder = settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def samples(tmp_path):
    def read(content, selection=None, name="data.CSV", **options):
        (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(path, selection or Selection(), FileOptions(**options)).values.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n0.25,3\n1e3,.5",
        "x, y\r\n1.5, -2\r\n0.25, 3\r\n1000, 0.5\r\n",
        "x;y\n1,5;-2\n;\n0,25;3\n1000;0,5\n;;\n",
        "x\ty\t\n1,5\t-2\t\n0,25\t3\t\n1000\t0,5\t\n",
        "  1,5   -2\n  0,25   3\n 1000 0,5\n",
        '"x","y"\n"1,5","-2"\n"0,25","3"\n"1000","0,5"\n',
        "Run 3, second try\n\nx,y\n1.5,-2\n0.25,3\n1000,0.5\n",
        "Run 3\nx y\n1.5 -2\n0.25 3\n1000 0.5\n",
        "Results,,\n,,\nx,y,\n1.5,-2,\n0.25,3,\n1000,0.5,\n",
        "# made by hand; see 1,2\n# x y\n1.5 -2 # first\n\n# then\n0.25 3\n1000 0.5\n",
        ",x,y\n0,1.5,-2\n1,0.25,3\n2,1000,0.5\n",
        ",0,1\n0,1.5,-2\n1,0.25,3\n2,1000,0.5\n",
        "Unnamed: 0,x,y\n7,1.5,-2\n8,0.25,3\n9,1000,0.5\n",
        '"x" "y"\n"1" 1.5 -2\n"2" 0.25 3\n"3" 1000 0.5\n',
        'x,note,y\n1.5,"two\nlines",-2\n0.25,,3\n1000,fine,0.5\n',
        "id,x,y\n,-,-\na,1.5,-2\nb,0.25,3\nc,1000,0.5\n",
        "x,y\nmV,-\n1.5,-2\n0.25,3\n1000,0.5\n",
        "Run 3\nx;y\n[m/s];(a.u.)\n1,5;-2\n0,25;3\n1.000,0;0,5\n",
        'x,y\n,\u00b0C\n1.5,-2\n0.25,3\n"1,000.00",0.5\n',
        "x;y\n1,5;-2\n0,25;3\n1\u202f000;0,5\n",
        "x\ty\n1.5\t-2\n0.25\t3\n1'000\t0.5\n",
        "x,notes,y\n1.5,,-2\n0.25,,3\n1000,,0.5\n",
        "label,x,y\n<b>a</b>&amp;c,1.5,-2\n=SUM(A1)&lt;,0.25,3\n*c*&gt;,1000,0.5\n",
        "x,y\n\uff11\uff0e\uff15,\uff0d\uff12\n0.25,3\n1000,0.5\n",
        "sep=;\rx;y\r1.5;\u22122\r0.25;3\r1000;0.5\r",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_dialects_give_the_same_table(text, encoding, samples):
    assert samples(text.encode(encoding)) == PAIRS


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n-0.25\n3",
        "Länge (µm)\n1.5\n\n-0.25\n3\n".encode("cp1252"),
        "1,5\n-0,25\n3\n",
        "voltage\nmV\n1.5\n-0.25\n3\n",
        "[1]\n1.5\n-0.25\n3\n",
        'Report\n""\nx\n1.5\n-0.25\n3',
        "1.5,-0.25,3\n",
    ],
)
def test_single_columns(content, samples):
    assert samples(content) == COLUMN


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,5\n2,5\n3,5\n", "line 1.*--delimiter comma or --decimal comma"),
        ("x;y\n1,234;1\n2,500;2\n", "line 2.*thousands.*--decimal"),
        ("x;y\n1,5;1.5\n2,5;2\n", "line 2.*--decimal"),
        ("0\n0.53\n1.2\n-0.7\n", "line 1.*--header"),
        ("x,y\n1,2\n3,\n5,6\n", "line 3, column 'y'.*missing.*--columns"),
        ("x,y\n1,2\n3\n5,6\n", "line 3.*missing"),
        ("1.5\n#N/A\n2.5\n", "line 2.*missing"),
        ('x\n1.5\n""\n2.5\n', "line 3.*missing"),
        ("NaN\n1.5\n2.5\n", "line 1.*missing"),
        ("1.5x\n1.5\n2.5\n", "line 1.*not a finite number"),
        ("1.5,oops\n1.5,2\n2.5,3\n", "line 1.*'oops'"),
        ("x\n1.5\nten\n2.5\n", "line 3.*'ten'"),
        ("1.5,2\n1.5,2,3\n2.5,3\n", "line 2 has 3 fields"),
        ("mass,x\n2 kg,1.5\n3 kg,2.5\n", "column 'mass'.*--columns"),
        ("x\nabout 0.1\n1.5\n2.5\n", "line 2"),
        ("id,x\na,\nb,2.5\nc,3.5\n", "line 2.*missing"),
        ("id,x\na,about 2\nb,2.5\nc,3.5\n", "line 2"),
        ("1_000\n2\n3\n", "line 1"),
        *(
            (f"{top}{first}\n1.5\n2.5\n", re.escape(f"'{first}' is"))
            for top in ("", "Volts\n")
            for first in NO_READINGS
        ),
        ("about 0.1\n1.5\n2.5\n", "line 1"),
        ("x,y\n(1.5),(2.5)\n1.5,2\n2.5,3\n", "line 2"),
        ("voltage\nbroken\n1.5\n2.5\n", "line 2.*'broken'"),
        ("x,y\n<LOD,n.d.\n1.5,2\n2.5,3\n", "line 2.*'<LOD'"),
        ("id,x,y\na,-,-\nb,1.5,2\nc,2.5,3\n", "line 2.*missing"),
        ("x;y\n1,234;1\n2.5;2\n", "line 2.*ambiguous"),
        ("x;y\n1.234;1\n2,5;2\n", "line 2.*ambiguous"),
        ("x,cost\n1.5,$5\n2.5,$6\n", "column 'cost'.*--columns"),
        ("x,y\n", "no rows of numbers"),
        ("\n# nothing\n", "empty"),
        ("", "empty"),
    ],
)
def test_doubt_is_reported_with_its_line(text, words, samples):
    with pytest.raises(lc.InputError, match=words):
        samples(text)


def test_the_flags_settle_the_doubt(samples):
    assert samples("1,5\n2,5\n", delimiter="comma") == [[1, 5], [2, 5]]
    assert samples("1,5\n2,5\n", decimal="comma") == [[1.5], [2.5]]
    assert samples("1,234\t1\n2,500\t2\n", decimal="point") == [[1234, 1], [2500, 2]]
    assert samples("0\n0.5\n1.5\n", header=True) == samples("0\n0.5\n1.5\n", header=False)[1:] == [[0.5], [1.5]]
    assert samples("ID,Gain,n\na,1.5,\nb,2.5,3\n", Selection(columns="gain")) == [[1.5], [2.5]]


@pytest.mark.parametrize(
    "text", ["0,1\n2,inf\n", ",a,b\nu,0,1\nv,2,Inf\n", "from\\to;a;b\nu;0;1\nv;2;inf", ",10,20\n5,0,1\n6,2,inf\n"]
)
def test_labels_on_a_matrix(text, tmp_path):
    (path := tmp_path / "d.csv").write_text(text)
    assert read_matrix(path, None, FileOptions()).values.tolist() == [[0, 1], [2, np.inf]]


@pytest.mark.parametrize("text", ["0,25\n0,75\n", "0.25,0.75", "letter,p\na,0.25\nb,0.75\n"])
def test_weights(text, tmp_path):
    (path := tmp_path / "p.csv").write_text(text)
    assert read_weights(path, Selection(), FileOptions()).values.tolist() == [0.25, 0.75]


@shared_folder
@given(
    table=st.integers(1, 3).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(-1e6, 1e6).map(lambda x: round(x, 3)), min_size=width, max_size=width), min_size=2
        )
    ),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    decimal=st.sampled_from(".,"),
    pattern=st.sampled_from(["{!r}", "{:.3f}", "{:.12g}", '"{!r}"', "{:.12e}"]),
    top=st.sampled_from(["", "HEADER\n", "My title\nHEADER\n", "# a note\n\nHEADER\n"]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_any_saved_table_reads_right_or_is_refused(table, delimiter, decimal, pattern, top, ending, samples):
    decimal = "." if "," in delimiter else decimal
    rows = [delimiter.join(pattern.format(value).replace(".", decimal) for value in row) for row in table]
    text = top.replace("HEADER", delimiter.join("abc"[: len(table[0])])) + "\n".join(rows)
    try:
        assert samples(text.replace("\n", ending)) == table
    except lc.InputError as error:
        assert "--" in str(error) and (decimal == "," or pattern == "{:.12g}")


@shared_folder
@given(content=st.binary() | st.text(alphabet='0123456789.,;\t "\n\r#-ex').map(str.encode))
def test_any_bytes_give_finite_numbers_or_an_input_error(content, samples):
    try:
        assert np.isfinite(np.array(samples(content), dtype=float)).all()
    except lc.InputError as error:
        assert "data.CSV" in str(error)


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.sampled_from(["gaussian", "Norm", " laplace"]))
def test_sources_take_their_parameters(loc, scale, name):
    parsed = parse_distribution(f"{name}:loc={loc!r}, scale = {scale!r}")
    assert parsed.ppf(0.9) == (stats.laplace if "lap" in name else stats.norm)(loc, scale).ppf(0.9)


@given(st.sampled_from(["t", "norm", "poisson", "describe", ""]), st.text(alphabet="dfmuscale=,:.-0123 n"))
def test_any_source_gives_a_problem_or_an_input_error(name, arguments):
    try:
        assert lc.Problem.from_distribution(parse_distribution(f"{name}:{arguments}"), cells=8).weights.sum() > 0
    except lc.InputError as error:
        assert str(error).endswith((".", "?"))


def save_mat_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.NPZ", lambda path, arrays: np.savez_compressed(path.open("wb"), **arrays)),
        ("a.mat", matlab.savemat),
        ("b.mat", save_mat_73),
        ("a.safetensors", lambda path, arrays: save_file({k: v.astype(np.float16) for k, v in arrays.items()}, path)),
        (
            "b.safetensors",
            lambda path, arrays: save_file({k: v.astype(ml_dtypes.bfloat16) for k, v in arrays.items()}, path),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_containers_list_their_arrays(name, save, tmp_path):
    save(path := tmp_path / name, {"weights": np.array(PAIRS), "bias": np.ones((1, 4))})
    assert read_samples(path, Selection("Weights"), FileOptions()).values.tolist() == PAIRS
    assert read_samples(path, Selection("bias"), FileOptions()).values.shape == (4, 1)
    with pytest.raises(lc.InputError, match=r"several arrays.*--key.*weights \(3, 2\)"):
        read_samples(path, Selection(), FileOptions())
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(lc.InputError, match="damaged|no array named"):
        read_samples(path, Selection("bias"), FileOptions())


def npy_claiming(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue() + bytes(64)


def test_claimed_sizes_and_pickles_are_refused(samples, tmp_path):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        members.writestr("x.npy", npy_claiming((10**12,)))
    np.save(objects := io.BytesIO(), np.array([{}, 1]), allow_pickle=True)
    for content, words in [
        (npy_claiming((10**12,)), "claims"),
        (archive.getvalue(), "claims"),
        (objects.getvalue(), "pickle"),
    ]:
        with pytest.raises(lc.InputError, match=words):
            samples(content, name="data.npy")


def test_sparse_files_keep_their_zeros_and_are_checked(tmp_path):
    matrix = sparse.csr_array(([0.0, 2.0], [0, 1], [0, 1, 2]))
    sparse.save_npz(path := tmp_path / "d.npz", matrix)
    assert read_matrix(path, None, FileOptions()).values.data.tolist() == [0, 2]
    matrix.indices[1] = 10**6
    sparse.save_npz(path, matrix)
    with pytest.raises(lc.InputError, match="damaged"):
        read_matrix(path, None, FileOptions())


def test_a_closing_total_is_not_a_sample(samples):
    with pytest.raises(lc.InputError, match=r"line 5.*sum of the rows above"):
        samples("name;value\na;1,5\nb;-0,25\nc;3\nTotal:;4,25\n")
    assert samples("name,value\nfirst,1.5\nsecond,-0.25\ntotal,3\n") == COLUMN


def test_thousands_that_only_one_reading_explains(samples):
    assert samples('n,share\n"1,234",0.5\n"2,500",0.25\n') == [[1234, 0.5], [2500, 0.25]]
    assert samples("n;m\n1.234.567;1.000\n2;3\n") == [[1234567, 1000], [2, 3]]
    assert samples("n;m\n1,23,456;1,000\n2;3\n") == [[123456, 1000], [2, 3]]
    assert samples("x,y\nmV,s\n1.5,2\n2.5,3\n", Selection(columns="y")) == [[2], [3]]
