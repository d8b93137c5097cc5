"""`warmside://` in the libraries that use fsspec."""

import pickle

import fsspec
import pandas as pd
import pyarrow.dataset
import pyarrow.parquet
import pytest

from tests.support.waiting import until

TABLE = pd.DataFrame({"city": ["서울", "부산", "서울"], "year": [2025, 2026, 2026], "views": [1, 2, 3]})


@pytest.fixture
def options(site):
    return {"address": str(site.a.address)}


def test_pandas_reads_through_the_ssd(site, a, put, monkeypatch):
    monkeypatch.setenv("WARMSIDE_ADDRESS", str(site.a.address))
    csv, parquet = put("표.csv", TABLE.to_csv(index=False).encode("cp949")), put("t.parquet", TABLE.to_parquet())
    for _ in range(5):
        assert pd.read_csv(f"warmside://{csv}", encoding="cp949").equals(TABLE)
        assert pd.read_parquet(f"warmside://{parquet}").equals(TABLE)
    assert pyarrow.parquet.read_table(f"fsspec+warmside://{parquet}").to_pandas().equals(TABLE)
    until(lambda: [a.files.stat(path).source for path in (csv, parquet)] == ["disk"] * 2)


def test_pyarrow_reads_a_partitioned_dataset(site, put, namespace, options):
    TABLE.to_parquet(site.origin / namespace / "data", partition_cols=["year"])
    file_system = fsspec.filesystem("warmside", **options)
    dataset = pyarrow.dataset.dataset(f"{namespace}/data", filesystem=file_system, partitioning="hive")
    assert sorted(dataset.to_table(filter=pyarrow.dataset.field("year") == 2026)["views"].to_pylist()) == [2, 3]


def test_the_file_system(a, put, namespace, options):
    paths = [put(name, b"0123456789") for name in ("a.txt", "b.bin")]
    file_system = pickle.loads(pickle.dumps(fsspec.filesystem("warmside", count_views=False, **options)))
    assert file_system.ls(f"warmside://{namespace}/", detail=False) == file_system.find(namespace) == paths
    assert file_system.glob(f"{namespace}/*.txt") == file_system.ls(paths[0], detail=False) == paths[:1]
    assert [file_system.isdir(path) for path in ("", namespace, paths[0], "absent")] == [True, True, False, False]
    assert (file_system.cat_file(paths[0], 2, 5), file_system.cat_file(paths[0], -2)) == (b"234", b"89")
    assert (file_system.size(paths[0]), file_system.modified(paths[0])) == (10, a.files.stat(paths[0]).modified_at)
    with fsspec.open(f"warmside://{paths[0]}", "rt", count_views=False, **options) as text:
        assert (text.read(), a.files.stat(paths[0]).views) == ("0123456789", 0)
    for call in (file_system.open, file_system.info, file_system.ls):
        with pytest.raises(FileNotFoundError):
            call(f"{namespace}/absent")
    for change in (file_system.touch, file_system.rm, file_system.mkdir):
        with pytest.raises(OSError, match="read-only"):
            change(paths[0])
