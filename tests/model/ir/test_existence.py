from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.nodes import Op, Ref
from hfdsl.model.ir.statements import Domain


def test_a_shared_operand_is_visited_once():
    asked, value = [], Ref("x", ())
    for _ in range(10):
        value = Op("max", value + 1, 2 * value)
    assert existence_conditions(value, lambda name: asked.append(name) or Domain(())) == ()
    assert asked == ["x"]
