import contextlib

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from staqr import StaqrError, StaqrWarning, read_map
from staqr.io.maps.reading import read_maps
from tests.support import lattice, shared, squares

BND = """"A",5
0,0
3,0
3,3
0,3
0,0
"B",5
is.in,"A"
1,1
2,1
2,2
1,2
1,1
"C",4
3,0
4,0
4,1
3,0
"D",4
9,9
9,8
8,8
9,9
"C",4
7,7
8,8
7,8
7,7
"""
GRA = "3\n01\n1\n1\n02\n1\n0\nisland\n0\n\n"
GAL = "3\n01 1\n02\nisland 0\n\n02 1\n01\n"


def written(folder, name, text, encoding="utf-8"):
    (folder / name).unlink(missing_ok=True)  # overwriting a file can wait for the disk
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def sets(neighbours):
    return {region: set(others) for region, others in neighbours.items()}


def test_touching_includes_corners_and_a_shared_edge_does_not():
    assert read_map(squares(3)).neighbours[0] == [1, 3, 4]
    assert sets(read_map(squares(3), contiguity="edge").neighbours) == sets(lattice(3))


def test_a_tolerance_bridges_gaps():
    apart = squares(3, gap=0.01)
    assert read_map(apart).neighbours[0] == []
    assert read_map(apart, tolerance=0.02).neighbours[0] == [1, 3, 4]
    assert sets(read_map(apart, contiguity="edge", tolerance=0.02).neighbours) == sets(lattice(3))


def test_invalid_and_multi_part_polygons_are_regions():
    bow_tie = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    parts = shapely.MultiPolygon([shapely.box(1, 0, 2, 1), shapely.box(5, 0, 6, 1)])
    shapes = [bow_tie, parts, shapely.box(6, 0, 7, 1)]
    regions = read_map(geopandas.GeoDataFrame({"name": list("abc")}, geometry=shapes), "name")
    assert regions.neighbours == {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
    assert regions.geometry.area.tolist() == [0.5, 2, 1]


@pytest.mark.slow
def test_libpysal_graphs_and_weights_are_maps():
    import libpysal

    weights = libpysal.weights.lat2W(3, 3)
    for source in (weights, libpysal.graph.Graph.from_W(weights)):
        assert sets(read_map(source).neighbours) == sets(lattice(3))


@pytest.mark.parametrize("suffix", ["shp", "geojson", "gpkg"])
def test_gis_files_keep_their_labels(tmp_path, suffix):
    frame = squares(2).assign(DISTRICT=["01", "02", "03", "04"]).set_crs(4326)
    frame.to_file(path := tmp_path / f"map.{suffix}")
    assert read_map(path, "district").neighbours["01"] == ["02", "03", "04"]
    with pytest.raises(StaqrError, match=r"no column 'area' .* it has DISTRICT"):
        read_map(path, "area")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_bnd_has_repeated_labels_and_enclaves(tmp_path, encoding):
    regions = read_map(written(tmp_path, "m.bnd", BND.replace("\n", " \r\n"), encoding))
    assert regions.neighbours == {"A": ["B", "C"], "B": ["A"], "C": ["A", "D"], "D": ["C"]}
    assert regions.geometry.area.tolist() == [8, 1, 1, 0.5]


def test_gra_has_islands_and_text_labels(tmp_path):
    regions = read_map(written(tmp_path, "m.gra", GRA))
    assert regions.neighbours == {"01": ["02"], "02": ["01"], "island": []}
    assert regions.geometry is None


@pytest.mark.parametrize("header", ["3", "0 3 towns code"])
def test_gal_has_two_headers_and_islands(tmp_path, header):
    regions = read_map(written(tmp_path, "m.gal", header + GAL[1:]))
    assert regions.neighbours == {"01": ["02"], "island": [], "02": ["01"]}


def test_a_western_code_page_is_noted_and_another_is_asked_for(tmp_path):
    path = written(tmp_path, "m.gra", GRA.replace("island", "Föhr"), "cp1252")
    with pytest.warns(StaqrWarning, match="read as cp1252"):
        assert "Föhr" in read_map(path).neighbours
    path = written(tmp_path, "m.gra", GRA.replace("island", "Wrocław"), "cp1250")
    with pytest.raises(StaqrError, match=r"line 8.*encoding="):
        read_map(path)
    assert "Wrocław" in read_map(path, encoding="cp1250").neighbours


@pytest.mark.parametrize(
    "text",
    [
        "4\n7 0\n01 1 3\n02 2 2 4\n03 1 3\n",
        "4\n7 0\n01 1 2\n02 2 1 3\n03 1 2\n",
        "4 7 0 01 1 2 02 2 1 3 03 1 2",
    ],
)
def test_gra_with_a_region_in_one_line_counts_from_one_or_zero(tmp_path, text):
    regions = read_map(written(tmp_path, "m.gra", text))
    assert regions.neighbours == {"7": [], "01": ["02"], "02": ["01", "03"], "03": ["02"]}


@pytest.mark.filterwarnings("ignore:.*(truncated|laundered)")
def test_a_name_cut_short_is_found_unless_another_was_cut_alike(tmp_path):
    frame = squares(2).assign(district_code_old=[1, 2, 3, 4]).set_crs(4326)
    frame.to_file(path := tmp_path / "map.shp")
    assert list(read_map(path, "district_code_old").neighbours) == [1, 2, 3, 4]
    frame.assign(district_code_new=[2, 1, 3, 4]).to_file(path)
    with pytest.raises(StaqrError, match="any of the columns district_c, district_1"):
        read_map(path, "district_code_new")
    assert list(read_map(path, "district_1").neighbours) == [2, 1, 3, 4]


def test_a_mistyped_column_does_not_fall_back_to_the_index():
    frame = squares(2).assign(district=[3, 2, 1, 0])
    for slip in (lambda: read_map(frame, "area"), lambda: read_maps({"distrct": frame})):
        with pytest.raises(StaqrError, match=r"no column .* it has district"):
            slip()
    with pytest.warns(StaqrWarning, match="index was taken instead: 0, 1, 2"):
        read_maps({"area": frame})
    assert list(read_maps({"area": frame.set_axis([*"abcd"])})["area"].neighbours) == [*"abcd"]


def test_a_layer_is_found_by_its_column_or_asked_for(tmp_path):
    path, frame = tmp_path / "map.gpkg", squares(2).set_crs(4326)
    frame.assign(code=[*"abcd"]).to_file(path, layer="old")
    frame.assign(code=[*"efgh"], ward=[*"wxyz"]).to_file(path, layer="new")
    assert list(read_map(path, "ward").neighbours) == [*"wxyz"]
    assert list(read_map(path, "code", layer="new").neighbours) == [*"efgh"]
    with pytest.raises(StaqrError, match=r"layers old, new.*layer="):
        read_map(path, "code")
    with pytest.raises(StaqrError, match="Did you mean 'new'"):
        read_map(path, "code", layer="neww")


def test_feature_ids_are_labels(tmp_path):
    ids, frame = [30, 10, 20, 40], squares(2).set_crs(4326)
    frame.assign(gid=ids).to_file(path := tmp_path / "map.gpkg", FID="gid")
    json = written(tmp_path, "map.geojson", frame.set_axis(ids).to_json().replace('"30"', "30"))
    for regions in (read_map(path, "gid"), read_map(path, "fid"), read_map(json, "region")):
        outlines = regions.geometry.rename(int)
        assert outlines[ids].tolist() == frame.geometry.tolist()


PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
NAMED = pd.DataFrame(PATH, [*"abc"], [*"abc"])


@pytest.mark.parametrize(
    ("matrix", "labels"),
    [
        (PATH, range(3)),
        (PATH + np.eye(3) > 0, range(3)),
        (np.diag([1, 2, 1]) - PATH, range(3)),
        (sparse.csr_matrix(PATH), range(3)),
        (sparse.dok_array(PATH), range(3)),
        (NAMED[[*"bca"]], "abc"),
        (NAMED.reset_index(drop=True), "abc"),
        (pd.DataFrame(PATH, [7, 8, 9], [*"789"]), [7, 8, 9]),
    ],
)
def test_an_adjacency_matrix_is_a_map(matrix, labels):
    a, b, c = labels
    assert read_maps({"r": matrix})["r"].neighbours == {a: [b], b: [a, c], c: [b]}


def test_the_weights_of_a_matrix_are_not_dropped_in_silence():
    with pytest.warns(StaqrWarning, match="weights from 0.5 to 1"):
        assert read_map(PATH / PATH.sum(axis=1, keepdims=True)).neighbours[1] == [0, 2]


def test_the_munich_polygons_give_the_published_neighbours():
    path = shared("data/munich_districts.bnd")
    assert read_map(path).neighbours == read_map(shared("data/munich_districts.gra")).neighbours
    assert "1,054 pairs" in repr(read_map(path, contiguity="edge"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.bnd", BND[:40], "cut short"),
        ("m.bnd", BND.replace("3,3", "3,x"), "line 4: expected a point"),
        ("m.bnd", BND.replace('in,"A"', 'in,"Z"'), "B is.in Z, which is not in the file"),
        ("m.bnd", "", "no regions"),
        ("m.gra", GRA.replace("1\n1\n02", "1\n7\n02"), "line 4: expected 1 positions from 0 to 2"),
        ("m.gra", GRA.replace("1\n1\n02", "1\n2\n02"), "must be mutual"),
        ("m.gra", GRA.replace("02", "01"), "more than once"),
        ("m.gra", "2\na 2 2\nb 1 1\n", "line 2: expected a label, a count"),
        ("m.gra", GRA + "extra", "end of the file"),
        (
            "m.geojson",
            squares(2).to_json().replace('"Feature"', '"feature"', 1),
            "only 3 are valid",
        ),
        ("m.geojson", "nonsense", "Cannot read the map"),
    ],
)
def test_a_damaged_file_is_explained(tmp_path, name, text, message):
    with pytest.raises(StaqrError, match=message):
        read_map(written(tmp_path, name, text))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({1: [2], 2: []}, "2 does not list 1"),
        ({1: [3]}, "neighbour 3, which is not on the map"),
        ({1: [], "1": []}, "more than once"),
        (geopandas.GeoSeries([shapely.Point(0, 0)]), "no polygon"),
        ("nowhere.bnd", "does not exist"),
        (np.triu(PATH), "not symmetric: row 0 has 1"),
        (NAMED.reset_index(), "must be square"),
        (NAMED.rename(columns={"c": "d"}), "only one side has c, d"),
        (NAMED.replace(0, np.nan), "has nan for the regions a and c"),
        (NAMED.replace(0, "no"), "only numbers"),
        (-PATH, "has -1.0"),
        (7, "must be a GeoDataFrame"),
    ],
)
def test_a_bad_map_is_explained(source, message):
    with pytest.raises(StaqrError, match=message):
        read_map(source)


PIECES = st.sampled_from(['"', ",", "\n", "0", "9", "-", "nan", "1e400", "is.in", '"A",3\n', "²"])


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.sampled_from(
        [("m.bnd", BND), ("m.gra", GRA), ("m.gra", "2\na 1 2\nb 1 1\n"), ("m.gal", GAL)]
    ),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 3), PIECES | st.text(max_size=2)), max_size=3
    ),
)
def test_any_edit_of_a_file_gives_a_map_or_a_clear_error(tmp_path, file, edits):
    name, text = file
    for where, length, piece in edits:
        text = text[: (at := int(where * len(text)))] + piece + text[at + length :]
    with contextlib.suppress(StaqrError):
        neighbours = read_map(written(tmp_path, name, text)).neighbours
        assert all(region in neighbours[o] for region, others in neighbours.items() for o in others)


def test_geojson_that_is_not_json_names_the_line(tmp_path):
    (path := tmp_path / "m.geojson").write_text("// districts\n{}")
    with pytest.raises(StaqrError, match=r"not JSON.*line 1"):
        read_map(path, "id")
