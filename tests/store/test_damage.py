from scripts import damage


def test_random_damage_is_found_and_repaired(anywhere, tmp_path):
    outcomes = damage.run(16, seed=1, base=anywhere, scratch=tmp_path, reports=0)
    assert [outcomes[fault, "repaired"] for fault in damage.FAULTS] == [4] * 4
