from tse_jax.io.networks import read_network


def test_buses_may_be_named_by_any_iterable():
    assert read_network("case9").bus_positions(iter([9, "4", 4]), "key").tolist() == [3, 8]
