import lpmdp


def cheap_waiting(**more):
    orders = {"arrival_rate": 0.5, "production_rate": 1, "waiting_cost": 0.1}
    stock = {"demand_rate": 0.6, "production_rate": 1, "holding_cost": 1, "lost_sale_cost": 1000}
    return lpmdp.LostSales(base_stock=5, orders=orders, stock=stock, **more)


def test_bounds_are_narrow_where_hiding_at_the_wall_would_pay(tmp_path):
    proof = lpmdp.certify(cheap_waiting(), tmp_path / "proof.json")
    cost = lpmdp.solve(cheap_waiting(), method="pi").cost
    assert all(abs(end - cost) < 1e-7 * cost for end in (*proof.bounds, *proof.system_bounds))
    assert not any("wide" in note for note in proof.notes)


def test_wide_bounds_are_called_wide(tmp_path):
    path = tmp_path / "proof.json"
    for proof in (lpmdp.certify(cheap_waiting(truncation={"orders": 60}), path), lpmdp.verify(path)):
        assert any("bounds for the system are wide" in note for note in proof.notes)
