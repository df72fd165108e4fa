"""Times the compiler: two large bundled models against an earlier commit, and how the time grows with a model's text.

python benchmarks/compiler.py [bundled] [statements] [definitions] [rivals]

Every run has a process of its own, and is timed by its processor time.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from earlier import REFERENCE, ROOT, earlier_tree, run_in_tree

ROUNDS = 3
# For each shape, the statements for the unknown `x{i}`, where `x{j}` is the one before and `a` a number.
SHAPES = {
    "a chain": "x{i} = {a} * x{j}^0.5",
    "a cycle": "x{i} = {a} + x{j}^0.5",
    "a cycle that is linear in logs": "x{i} = {a} * x{j}^0.5",
    "independent equations": "param a{i} = {a}\nx{i} + x{i}^2 = a{i}",
    "a cycle with lets": "let u{i} = {a} + x{j}^0.5\nx{i} = u{i} + 0.1 * log(u{i})",
}
MARKET = """
set firm[f, g] count {firms}
param c[f] ~ uniform(1, 1.2)
{definitions}
market goods {{
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct cournot
    p[f] = 10 - y[f] - 0.0001 * {rivals}
}}
maximize profit[f] = (p[f] - c[f]) * y[f] {cost} over y[f]
report answer = sum(y[f]^2 for f in firm)
"""
RIVALS, LESS_ONE = "sum(y[g] for g in firm if g != f)", "(sum(y[g] for g in firm) - y[f])"


def solve(model, report, *warm_ups):
    """Prints the seconds of a whole run and of its phases, and the baseline's `report`. It runs in either tree."""
    # The model's own stopwatch then counts processor time too, which other work on the machine disturbs less.
    time.perf_counter = time.process_time
    import hfdsl.api

    for other in warm_ups:
        hfdsl.load(other).solve()
    started = time.process_time()
    results = hfdsl.load(model).solve()
    seconds = {**results.seconds, "whole": time.process_time() - started}
    print(json.dumps([seconds, np.ravel(results["baseline"][report]).tolist()]))


def best_of_turns(runs):
    """For each (tree, arguments of `solve`), the least seconds of each phase with an empty cache, and the answer."""
    results = [[] for _ in runs]
    for _ in range(ROUNDS):
        for (tree, *arguments), own in zip(runs, results, strict=True):
            with tempfile.TemporaryDirectory() as cache:
                own.append(run_in_tree(tree, __file__, "--solve", *arguments, HFDSL_CACHE=cache))
    return [({key: min(x[key] for x, _ in own) for key in own[0][0]}, own[0][1]) for own in results]


def compare_texts(texts, warm_up):
    """The seconds and answers of models. The text `warm_up` is solved first, so that no fixed cost flatters a ratio."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"model{number}.hfm") for number in range(len(texts) + 1)]
        for path, text in zip(paths, [*texts, warm_up], strict=True):
            path.write_text(text, encoding="utf-8")
        return best_of_turns([(ROOT, path, "answer", paths[-1]) for path in paths[:-1]])


def bundled(measure):
    with earlier_tree() as earlier:
        for model, report in (("superstars", "C"), ("selection", "E")) if earlier else ():
            (old, expected), (new, answer) = best_of_turns([(earlier, model, report), (ROOT, model, report)])
            measure.check(answer, expected)
            print(f"{model}: {measure.described(new)}\nat {REFERENCE}: {measure.described(old)}")
            yield measure.verdict(f"compiling {model}, over {REFERENCE}", new["compile"] / old["compile"], 0.33)


def scalar_equations(shape, count):
    statements = [SHAPES[shape].format(i=i, j=(i - 1) % count, a=1 + i % 10 / 10) for i in range(count)]
    if shape == "a chain":
        statements[0] = "x0 = 2"
    # This far from the start, an unknown has the same value however many follow.
    return "".join(f"var x{i} > 0\n{text}\n" for i, text in enumerate(statements)) + f"report answer = x{count - 1}\n"


def statements(measure):
    for shape in SHAPES:
        texts = [scalar_equations(shape, count) for count in (300, 3000)]
        (small, expected), (large, answer) = compare_texts(texts, scalar_equations(shape, 60))
        measure.check(answer, expected)
        print(f"{shape}: 300 take {small['whole']:.2f} s, and 3,000 take {large['whole']:.2f} s")
        yield measure.verdict(f"{shape}, 3,000 equations over 300", large["whole"] / small["whole"], 12)


def doubling_definitions(count):
    steps = "".join(f"let u{i + 1}[f] = 0.25 * u{i}[f] + 0.25 * sqrt(1 + u{i}[f])\n" for i in range(count))
    return MARKET.format(firms=3, definitions=f"let u0[f] = y[f]\n{steps}", rivals=LESS_ONE, cost=f"- u{count}[f]")


def definitions(measure):
    texts = [doubling_definitions(count) for count in (30, 120)]
    (short, expected), (long, answer) = compare_texts(texts, doubling_definitions(1))
    measure.check(answer, expected)
    print(f"lets that each use the last one twice: 30 take {short['whole']:.2f} s, and 120 {long['whole']:.2f} s")
    yield measure.verdict("120 such lets in an objective, over 30", long["whole"] / short["whole"], 6)


def rivals(measure):
    texts = [MARKET.format(firms=30_000, definitions="", rivals=text, cost="") for text in (LESS_ONE, RIVALS)]
    (less_one, expected), (written, answer) = compare_texts(texts, doubling_definitions(1))
    measure.check(answer, expected)
    print(f"the sum less one term: {measure.described(less_one)}\nthe sum over rivals: {measure.described(written)}")
    yield measure.verdict("30,000 firms, `if g != f` over the sum less one", written["whole"] / less_one["whole"], 1.2)


def main(*names):
    # It imports hfdsl's own modules, which an earlier tree has under other names.
    import measure

    parts = [part for part in (bundled, statements, definitions, rivals) if part.__name__ in names or not names]
    met = [outcome for part in parts for outcome in part(measure)]
    return all(met)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--solve"]:
        solve(*sys.argv[2:])
    else:
        sys.exit(not main(*sys.argv[1:]))
