"""Make-to-order and make-to-stock with lost sales as an occupation-measure LP, written out in Pyomo.

This file stands alone: copy it and change it. Run it to solve a small example.
A state is (waiting orders, stock). This is the textbook LP: its optimum is right, but its duals give the
policy only in states with visible mass. backorder.py shows the all-states form.
"""

import pyomo.environ as pyo

State = tuple[int, int]


def build(
    arrival_rate: float,
    order_rate: float,
    waiting_cost: float,
    demand_rate: float,
    stock_rate: float,
    holding_cost: float,
    lost_sale_cost: float,
    base_stock: int,
    most_orders: int,
    idling: bool = False,
    discount_rate: float = 0.0,
) -> pyo.ConcreteModel:
    """With a discount rate, the objective is the discounted cost from a full stock and no orders."""
    states = [(n, s) for n in range(most_orders + 1) for s in range(base_stock + 1)]

    def actions(n: int, s: int) -> list[str]:
        work = ["orders"] * (n > 0) + ["stock"] * (s < base_stock)
        return [*work, "idle"] if idling or not work else work

    def moves(n: int, s: int, action: str) -> dict[State, float]:
        return {
            (n + 1, s): arrival_rate * (n < most_orders),
            (n, s - 1): demand_rate * (s > 0),
            (n - 1, s): order_rate * (action == "orders"),
            (n, s + 1): stock_rate * (action == "stock"),
        }

    def cost(n: int, s: int) -> float:
        return waiting_cost * n + holding_cost * s + lost_sale_cost * demand_rate * (s == 0)

    model = pyo.ConcreteModel()
    pairs = [(n, s, a) for n, s in states for a in actions(n, s)]
    model.time = pyo.Var(pairs, domain=pyo.NonNegativeReals)
    model.cost = pyo.Objective(expr=sum(cost(n, s) * model.time[n, s, a] for n, s, a in pairs))

    net_outflow = dict.fromkeys(states, 0)
    for n, s, a in pairs:
        net_outflow[n, s] += discount_rate * model.time[n, s, a]
        for target, rate in moves(n, s, a).items():
            if rate:
                net_outflow[n, s] += rate * model.time[n, s, a]
                net_outflow[target] -= rate * model.time[n, s, a]

    source = (0, base_stock) if discount_rate else None
    model.balance = pyo.Constraint(states, rule=lambda _, *x: net_outflow[x] == int(x == source))
    if not discount_rate:
        model.mass = pyo.Constraint(expr=sum(model.time.values()) == 1)
    return model


if __name__ == "__main__":
    lp = build(0.07, 0.52, 1, 0.4, 0.52, 2, 100, base_stock=5, most_orders=25)
    pyo.SolverFactory("highs").solve(lp)
    print(f"optimal average cost: {lp.cost():.4f}")
