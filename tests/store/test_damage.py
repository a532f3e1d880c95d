from scripts import damage


def test_random_damage_to_a_folder_is_found_and_repaired(tmp_path):
    outcomes = damage.run(8, seed=1, base=str(tmp_path), scratch=tmp_path, reports=0)
    assert [outcomes[fault, "repaired"] for fault in damage.FAULTS] == [2] * 4


def test_random_damage_to_a_bucket_is_found_and_repaired(s3, tmp_path):
    outcomes = damage.run(4, seed=2, base="s3://draws/damaged", scratch=tmp_path, reports=0, kinds=["polls"])
    assert [outcomes[fault, "repaired"] for fault in damage.FAULTS] == [1] * 4
