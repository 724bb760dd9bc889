"""Predicates and joins in DuckDB."""

import pickle
import sys
import uuid

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import planewise as pw
from planewise import sql

LINE = np.arange(8)[:, np.newaxis] * [1, 0]
FILMS = pa.table(
    {
        "film": range(8),
        "genre": ["drama", "sci-fi", "sci-fi", None, "sci-fi", "drama", "sci-fi", "it's"],
        "year": [2001, 1999, 2005, 2005, None, 2001, 2010, 2001],
    }
)


@pytest.fixture(params=["qbit", "hnsw", "rabitq"])
def index(request):
    if request.param != "hnsw":
        return (pw.QBit if request.param == "qbit" else pw.RaBitQ)(LINE)
    (graph := pw.HNSW(2)).add(LINE)
    return graph


def ids(index, metadata=FILMS, key="film", k=8, **options):
    return sql.search(index, [0, 0], k, metadata, key, **options)["id"].to_pylist()


def test_hits_come_joined_to_their_metadata():
    table = sql.search(
        pw.QBit(LINE), [[0, 0], [9, 0]], 1, FILMS, "FILM", "genre = 'sci-fi' AND year > 2000"
    )
    assert table.to_pydict() == {
        "query": [0, 1],
        "rank": [1, 1],
        "id": [2, 6],
        "distance": [2, 3],
        "film": [2, 6],
        "genre": ["sci-fi"] * 2,
        "year": [2005, 2010],
    }


def test_groups_span_columns_and_null_is_a_group(index):
    assert ids(index, k=1, group_by="genre") == [0, 7, 1, 3]
    assert ids(index, k=1, group_by=["year", "genre"], where="year > 2000") == [0, 7, 2, 3, 6]


def test_no_match_gives_an_empty_table_with_every_column(index):
    table = sql.search(index, [0, 0], 3, FILMS, "film", "year > 3000", group_by="genre")
    assert (len(table), table.num_columns) == (0, 7)


def test_null_repeated_and_unknown_keys(index):
    table = pa.table({"film": [5, None, 99, 2, 5, -1], "tag": list("abcdef")})
    found = sql.search(index, [0, 0], 2, table, "film")
    assert found.select(["rank", "id", "tag"]).to_pydict() == {
        "rank": [1, 2, 2],
        "id": [2, 5, 5],
        "tag": ["d", "a", "e"],
    }


UUIDS = [uuid.UUID(int=n << 100) for n in range(8)]


@pytest.mark.parametrize(
    ("keys", "selected"),
    [
        (None, "3::TINYINT"),
        (None, "unnest([3, 2::UHUGEINT << 100])"),
        (None, "unnest([3.0, 4.5, 'nan'::DOUBLE])"),
        ([2**64 - 4 + n % 4 - (n > 3) * 9 for n in range(8)], f"{2**64 - 1}::UBIGINT"),
        ([2**100 + n for n in range(8)], f"{2**100 + 3}::HUGEINT"),
        (list("abcdefgh"), "'d'"),
        (list("76534210"), "3"),
        (UUIDS, f"'{UUIDS[3]}'::UUID"),
        (UUIDS, f"unnest(['{str(UUIDS[3]).upper()}', 'junk'])"),
        (list(map(str, UUIDS)), f"'{UUIDS[3]}'::UUID"),
    ],
)
def test_keys_of_every_type_survive_a_file(index, keys, selected, tmp_path):
    index.keys = keys
    index.save(tmp_path / "index.pw")
    with duckdb.connect() as connection:
        connection.execute(f'CREATE TABLE "my ""table""" AS SELECT {selected} AS film')
        for twin in (pw.load(tmp_path / "index.pw"), pickle.loads(pickle.dumps(index))):
            assert ids(twin, 'my "table"', connection=connection) == [3]
        assert connection.execute("SHOW TABLES").fetchall() == [('my "table"',)]


def test_an_index_may_repeat_a_key_or_lack_one(index):
    index.keys = ["a", "b", "a", None]
    assert ids(index, pa.table({"film": ["a", None]})) == [0, 2]


def test_a_graph_with_its_own_ids_and_a_deleted_row():
    (graph := pw.HNSW(2)).add(LINE, np.arange(8) * 2**40)
    graph.remove([0])
    assert ids(graph, pa.table({"id": [0, 2**41]}), "id") == [2**41]


def test_joins(index):
    liked = pd.DataFrame({"film": [6, 1], "user": ["me", "you"]})
    inside = "film IN (SELECT film FROM liked WHERE user = $user)"
    assert ids(index, where=inside, parameters={"user": "me"}, tables={"liked": liked}) == [6]
    with duckdb.connect() as connection:
        joined = connection.from_arrow(FILMS).join(connection.from_df(liked), "film")
        assert ids(index, joined) == [1, 6]


def test_parameters_are_bound_and_names_are_quoted(tmp_path):
    column, odd = pw.QBit(LINE), 'the "key"; --'
    pq.write_table(
        FILMS.rename_columns([odd, "genre", "rank"]), path := tmp_path / "it's [1].parquet"
    )
    assert ids(column, path, odd, where="genre = ?", parameters=["it's"], group_by=odd) == [7]
    assert ids(column, path, odd, where="genre = ?", parameters=["x' OR true --"]) == []
    assert sql.search(column, [0, 0], 1, path, odd)["metadata.rank"].to_pylist() == [2001]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"where": "colour = 1"}, ValueError, "in SQL: .*colour"),
        ({"where": "true)); SELECT ((1"}, ValueError, "one expression"),
        ({"where": "year > ?"}, ValueError, "in SQL"),
        ({"key": "title"}, ValueError, "no single column 'title'"),
        ({"key": "genre"}, TypeError, "give the index its keys"),
        ({"allow": [1]}, TypeError, "put it in where"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ids(pw.QBit(LINE), **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    with pytest.raises(ImportError, match="the extra 'sql'"):
        ids(pw.QBit(LINE))
