"""Firms' problems with bounds, owners, aggregates and markups in them, against closed forms."""

import numpy as np
import pytest
from helpers import baseline, close, slopes

from hfdsl import ModelError, SolveError

LINEAR = """
set firm[f, g] count {count}
market goods {{
    var p[f] {price}; var y[f] {quantity}
    sells y[f] at p[f]
    conduct {conduct}
    p[f] = 10 - y[f] / 2 - {total} / 2
}}
"""
NESTED, PAIRWISE = "sum(y[g] for g in firm)", "(y[f] + sum(y[g] for g in firm if g < f or g > f))"
PROFIT = "maximize profit[f] = (p[f] - 1) * y[f] over y[f]"


def linear(conduct, count=2, price="> 0", quantity="> 0", total=NESTED):
    """The price is 10, less the firm's quantity, less half of its rivals'."""
    return LINEAR.format(conduct=conduct, count=count, price=price, quantity=quantity, total=total)


def test_bounds_on_both_price_and_quantity():
    result = baseline(linear("cournot", price="in (0, 3 * f + 1]", quantity="in (0, 10 - 4 * f]") + PROFIT)
    close([result["p"], result["y"]], [[4, 5.5], [5, 2]])


def test_a_competitive_firm_does_not_keep_its_price_within_bounds():
    text = linear("cournot if f == 1 else competitive", price="in [2, 9]") + PROFIT
    with pytest.raises(ModelError, match="`p` is beyond its lower bound"):
        baseline(text)


@pytest.mark.parametrize(("cap", "price"), [(3, 3), (5, 4)])
def test_a_cap_on_a_common_price(cap, price):
    block = f"var y[f] > 0; var P in (0, {cap}]; sells y[f] at P; conduct cournot; P = 10 - sum(y[f] for f in firm)"
    text = f"set firm[f] count 2\nmarket oil {{ {block} }}\nmaximize profit[f] = (P - 1) * y[f] over y[f]"
    close(baseline(text)["y"], (10 - price) / 2)


def test_a_price_cap_binds_part_of_a_continuum():
    text = """
        set firm[f] continuum; param c[f] ~ uniform(1, 2)
        market goods { var y[f] > 0; var p[f] in (0, 2]; sells y[f] at p[f]; conduct monopolistic; y[f] = p[f]^-5 }
        maximize profit[f] = (p[f] - c[f]) * y[f] over y[f]
        report price = mean(p[f] for f in firm)
    """
    close(baseline(text)["price"], 0.6 * (1.25 + 2) / 2 + 0.4 * 2)


def test_a_price_cap_in_one_destination_of_a_firm():
    text = """
        set firm[f] count 2; set place[j] = 1..2
        market goods {
            var y[f, j] > 0; var p[f, j] in (0, 4 * j]
            sells y[f, j] at p[f, j]; conduct bertrand; p[f, j] = 10 - y[f, j]
        }
        maximize profit[f] = sum(p[f, j] * y[f, j] for j in place) - sum(y[f, j] for j in place)^2 / 4 over p[f, j]
    """
    close(baseline(text)["y"], [6, 2.8, 6, 2.8])


def test_two_problems_bound_their_own_rows():
    text = linear("cournot", quantity="in [0, 3]")
    text += "maximize one[f] = p[f] * y[f] over y[f] if f == 1\nmaximize two[f] = (p[f] - 6) * y[f] over p[f] if f != 1"
    close(baseline(text)["y"], [3, 1.25])


@pytest.mark.parametrize(("conduct", "spillover"), [("cournot by 1", 2), ("cournot", 1)])
def test_an_owner_counts_spillovers_from_a_choice_outside_the_market(conduct, spillover):
    text = "var x[f] > 0\nmaximize profit[f] = p[f] * y[f] + sum(x[g] for g in firm) - f * x[f]^2 / 2 over y[f], x[f]"
    close(baseline(linear(conduct) + text)["x"], [spillover, spillover / 2])


@pytest.mark.parametrize(("labor", "spillover"), [("cournot by 1", 2), ("cournot", 1)])
def test_a_choice_outside_the_markets_is_joint_if_they_agree(labor, spillover):
    text = f"""
        market labor {{ var w[f], l[f] > 0; buys l[f] at w[f]; conduct {labor}; w[f] = l[f] }}
        var x[f] > 0
        maximize profit[f] = p[f] * y[f] - w[f] * l[f] + sum(x[g] for g in firm) - x[f]^2 / 2 over y[f], l[f], x[f] {{
            y[f] = l[f]
        }}
    """
    result = baseline(linear("cournot by 1") + text)
    close(result["x"], spillover)
    close(result["y"], 2)


@pytest.mark.parametrize("relation", ["<=", "="])
@pytest.mark.parametrize("mass", [1, 2])
def test_a_capacity_that_each_row_states_counts_once(relation, mass):
    text = linear("cournot by owner[f]", count=f"3 mass ({mass} if f == 1 else 1)") + "param owner[f] = 1 if f < 3\n"
    text += "param plant[f] = f < 3\nparam K[f] = 3 if f < 3 else 2\n"
    result = baseline(
        f"{text}{PROFIT} {{ sum(y[g] for g in firm if plant[g] == plant[f]) {relation} K[f] multiplier rent[f] }}"
    )
    each = 3 / (1 + mass)
    close(result["y"], [each, each, 2])
    close(result["rent"], [5 - each, 5 - each, 3.5])


def test_an_owner_may_close_a_product():
    text = (
        linear("cournot by 1", quantity=">= 0") + PROFIT.replace("- 1)", "- f^3)") + "\nreport m[f] = goods.markup[f]"
    )
    result = baseline(text)
    close(result["y"], [4.5, 0], atol=1e-12)
    close(result["m"], [5.5, 7.75 / 5.5])


@pytest.mark.parametrize(
    ("problems", "message"),
    [
        (f"{PROFIT} if f == 1\nmaximize sales[f] = p[f] * y[f] over y[f] if f == 2", "several `maximize`"),
        (
            "var l[f] > 0\nl[3] = y[3]\nmaximize v[f] = p[f] * y[f] - l[f] over y[f], l[f] if f < 3 { y[f] = l[f] }",
            "costs",
        ),
    ],
)
def test_an_owned_row_with_no_clear_objective_is_refused(problems, message):
    with pytest.raises(ModelError, match=f"chooses nothing.*{message}"):
        baseline(linear("bertrand by 1", count=3) + problems + "\np[3] = 4")


def test_one_of_a_mass_of_sectors_moves_a_sum_by_its_own_part():
    text = """
        set sector[s] count 1 mass 3; set firm[f, g] in sector count 1
        var x[f] > 0
        maximize gain[f] = sum(x[g] for g in firm) - x[f]^2 / 2 over x[f]
    """
    close(baseline(text)["x"], 1)


INDEX = """
set firm[f, g] = 1..3
let P = sum(p[g]^-4 for g in firm)^(-1 / 4)
market goods { var p[f], y[f] > 0; sells y[f] at p[f]; conduct CONDUCT; y[f] = p[f]^-5 * P^3 }
"""


@pytest.mark.parametrize("cost", ["P^0.5", "sum(y[g] for g in firm)", "mean(p[g] for g in firm, weight = y[g])^0.5"])
def test_a_monopolistic_firm_takes_sums_over_firms_as_given(cost):
    text = f"maximize profit[f] = (p[f] - {cost}) * y[f] over y[f]\n"
    text += f"report m[f] = p[f] / {cost}\nreport n[f] = goods.markup[f]"
    result = baseline(INDEX.replace("CONDUCT", "monopolistic") + text)
    close([result["m"], result["n"]], 1.25)


def test_only_the_monopolistic_rows_take_a_sum_as_given():
    text = "maximize profit[f] = (p[f] - sum(y[g] for g in firm) / 2) * y[f] over y[f]"
    # The conditions are 10 = 2 y1 + y2 and 10 = y1 + 3 y2.
    close(baseline(linear("monopolistic if f == 1 else cournot") + text)["y"], [4, 2])


def test_a_monopolistic_firm_moves_a_sum_that_names_it():
    text = "maximize profit[f] = p[f] * y[f] - sum(y[g] for g in firm if g <= f) * y[f] / 2 over y[f]"
    close(baseline(linear("monopolistic") + text)["y"], np.linalg.solve([[2.5, 0.5], [1, 2.5]], [10, 10]))


def test_an_objective_that_is_one_sum_is_not_taken_as_given():
    text = "maximize total[f] = sum((p[g] - P^0.5) * y[g] for g in firm) over y[f]\nreport m[f] = p[f] / P^0.5"
    close(baseline(INDEX.replace("CONDUCT", "monopolistic") + text)["m"], 1.25)


@pytest.mark.parametrize(
    "problem",
    [
        "maximize upstream[f] = (p[f] / goods.markup[f] - 2) * y[f] over y[f]",
        "var w[f]\nmaximize upstream[f] = (w[f] - 2) * y[f] over y[f], w[f] { p[f] = goods.markup[f] * w[f] }",
    ],
)
def test_a_markup_moves_inside_a_problem(problem):
    # A retailer's marginal revenue is 10 - 2 y - y_rival / 2.
    close(baseline(linear("cournot") + problem)["y"], 8 / 4.5)


def test_a_markup_with_no_formula_is_refused_where_it_would_move():
    problem = "maximize upstream[f] = (p[f] / goods.markup[f] - 2) * y[f] over y[f]"
    with pytest.raises(ModelError, match=r"`goods\.markup` moves with a choice"):
        baseline(linear("cournot", total=PAIRWISE) + problem)


@pytest.mark.parametrize("total", [NESTED, PAIRWISE])
@pytest.mark.parametrize(("cost", "price"), [(9, 4), (5.9, 3.85)])
def test_a_bertrand_rival_that_sells_nothing_holds_no_price(total, cost, price):
    # A duopoly's price is 4, at which a third firm enters if its cost is below 6. At 5.9, the two set the limit price.
    text = linear("bertrand", count=3, quantity=">= 0", total=total)
    result = baseline(text + PROFIT.replace("- 1)", f"- ({cost} if f == 3 else 1))"))
    close(result["p"].iloc[:2], price)
    close(result["y"][3], 0, atol=1e-12)


def test_a_supplier_knows_that_a_retailers_markup_rises_with_its_share():
    text = (
        INDEX.replace("CONDUCT", "cournot") + "maximize up[f] = (p[f] / goods.markup[f] - 1 - f / 9) * y[f] over y[f]"
    )
    y = baseline(text)["y"].to_numpy()

    def profits(y):
        total = (y**0.8).sum()
        price, share = y**-0.2 * total**-0.375, y**0.8 / total
        return (price * (1 - (1 - share) / 5 - share / 2) - 1 - np.arange(1, 4) / 9) * y

    close(np.diag(slopes(profits, y)), 0, atol=1e-8)


def test_an_owners_markup_is_the_same_whether_or_not_an_objective_reads_it():
    text = "maximize up[f] = (p[f] / goods.markup[f] - 2) * y[f] over y[f]\nreport m[f] = goods.markup[f]"
    result = baseline(linear("cournot by 1") + text)
    # With equal quantities, the price is 10 - 1.5 y and marginal revenue is 10 - 3 y.
    close([result["y"], result["m"]], [[4 / 3] * 2, [8 / 6] * 2])


def test_an_owners_row_in_another_sector_counts_its_weight_on_the_mover():
    text = """
        set sector[s] = 1..2; set firm[f, g] in sector count s
        param owner[f] = 1 if f <= 2 else 2
        market goods {
            var p[f], y[f] > 0; sells y[f] at p[f]; conduct cournot by owner[f]
            p[f] = 10 - y[f] / 2 - sum(y[g] for g in s) / 2
        }
        maximize profit[f] = (p[f] - 1) * y[f] + 0.3 * sum((p[g] - 1) * y[g] for g in firm if g != f) over y[f]
    """
    # Firm 1 is a monopolist. The owner weighs firm 3 by 0.6 against 1.3, and firm 3 weighs firm 2 by 0.3.
    others = np.linalg.solve([[2, (1 + 0.6 / 1.3) / 2], [1.3 / 2, 2]], [9, 9])
    close(baseline(text)["y"], [4.5, *others])


@pytest.mark.parametrize(
    "total", ["sum(y[g, t] for g in firm)", "y[f, t] - sum(y[g, t] for g in firm if g < f or g > f)"]
)
def test_a_row_with_no_owner_acts_alone_where_the_owner_has_two_indices(total):
    text = f"""
        set firm[f, g] = 1..3; set year[t] = 1..2
        param owner[f, t] = "A" if f <= 2 and t == 2
        market goods {{
            var p[f, t], y[f, t] > 0; sells y[f, t] at p[f, t]; conduct cournot by owner[f, t]
            p[f, t] = 10 - {total}
        }}
        maximize profit[f, t] = (p[f, t] - 1) * y[f, t] - y[f, t]^2 / 2 over y[f, t]
    """
    merged, outsider = np.linalg.solve([[5, 1], [2, 3]], [9, 9])
    close(baseline(text)["y"], [1.8, merged, 1.8, merged, 1.8, outsider])


def test_perfect_complements_under_bertrand():
    block = "var p[f], y[f] > 0; sells y[f] at p[f]; conduct bertrand; y[f] = 1 - sum(p[g] for g in firm)"
    text = f"set firm[f, g] count 2\nmarket goods {{ {block} }}\nmaximize profit[f] = p[f] * y[f] over p[f]"
    close(baseline(text)["p"], 1 / 3)


def test_a_merger_of_identical_firms_leaves_only_the_split_open():
    text = linear("cournot by 1").replace("y[f] / 2 - ", "") + PROFIT
    with pytest.raises(SolveError) as error:
        baseline(text)
    assert "Only the split of `y` among one owner's rows" in error.value.hint
    close(baseline(text.replace("over", "- y[f]^2 / 2 over"))["y"], 3)
