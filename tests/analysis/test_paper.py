"""The README's claim, on real runs: we agree with the paper, apart from SPD(3) at T = 10."""


def test_table_1_is_reproduced_but_for_spd_at_the_longest_time(study):
    table = study.run(study.load("methods", overrides="n_div=700 integrators=[ito,geodesic]"))
    assert set(table.published_source) == {"table 1"} and len(table) == 144
    wrong = (table.manifold == "spd3") & (table.t_final == 10)
    rest = table[~wrong]
    assert set(rest.published_verdict) <= {"agrees", "heavy tails"}
    assert (rest.published_verdict == "agrees").mean() > 0.95
    assert set(rest.verdict) <= {"agrees", "heavy tails", "no reference"}
    final, running = (table[wrong & (table.cost == cost)] for cost in ("final", "running"))
    assert "differs" in set(final.published_verdict) and (final.published < final.estimate).all()
    # The running cost's tails are too heavy for a test, but its running part is exact.
    assert "agrees" not in set(running.published_verdict)
    assert (running.published < running.reference / 4).all()


def test_the_heat_kernels_and_table_3_are_reproduced(study):
    for name, overrides in (("heat_kernel", ""), ("uniform", "t_final=40 integrators=[ito]")):
        table = study.run(study.load(name, overrides=overrides))
        assert set(table.published_verdict) == set(table.verdict) == {"agrees"}
