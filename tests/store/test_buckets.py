"""What is particular to S3."""

import pytest

import raysampler as rs
from raysampler.store.buckets import S3Bucket
from raysampler.store.objects import locate
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.toys import Autoregression

pytestmark = pytest.mark.usefixtures("s3")
SHORT = {"chains": 2, "warmup": 0, "draws": 10, "seed": 1, "ray": False}


def test_a_run_is_stored_extended_and_replaced():
    model, store = Autoregression(), "s3://draws/run.zarr"
    rs.sample(model, store, **SHORT)
    assert_same_draws(rs.resume(store, model=model, draws=30, ray=False), bare_draws(model, draws=30))
    with pytest.raises(rs.InputError, match="already holds a run"):
        rs.sample(model, store, ray=False)
    assert rs.sample(model, store, draws=5, ray=False, overwrite=True)["posterior"].sizes["draw"] == 5


@pytest.mark.parametrize("pattern", ["wild[1]", "wild?", "wild*"])
def test_a_name_is_never_taken_for_a_pattern(pattern):
    if not locate("s3://draws/wild1").get("zarr.json"):
        rs.sample(Autoregression(), "s3://draws/wild1", **SHORT)
    for _ in range(2):
        run = rs.sample(Autoregression(0.2), f"s3://draws/{pattern}", overwrite=True, **SHORT)
    assert_same_draws(run, bare_draws(Autoregression(0.2), draws=10))
    assert rs.verify("s3://draws/wild1").draws == 10
    assert_same_draws(rs.open_run("s3://draws/wild1"), bare_draws(Autoregression(), draws=10))


def test_a_missing_bucket_is_bad_input():
    with pytest.raises(rs.InputError, match="s3://nowhere/run"):
        rs.sample(Autoregression(), "s3://nowhere/run", ray=False)


def test_an_empty_folder_from_the_console_is_a_free_place():
    locate("s3://draws").put("made/", b"")
    assert rs.sample(Autoregression(), "s3://draws/made", **SHORT)["posterior"].sizes["draw"] == 10


@pytest.mark.parametrize(("status", "outage", "retried"), [(503, 0.5, True), (501, 600, False), (403, 600, False)])
def test_only_passing_faults_are_retried_and_not_for_ever(s3, status, outage, retried):
    (s3 / "outage").write_text(str(status))
    try:
        with pytest.raises(OSError, match="Unavailable|Not Implemented|Forbidden"):
            S3Bucket(f"s3://draws/down{status}", outage=outage + 4 * retried).put("chunk", b"")
    finally:
        (s3 / "outage").unlink()
    assert ((s3 / "s3.log").read_text().count(f"{status} /draws/down{status}") > 2) == retried
