"""Writes a loop in C: CasADi generates the function of one row, and the code around it runs over the rows.

The source holds operations and register numbers alone. No name, text or value of a model reaches it.

Compiled loops are cached under the text of this file and the arguments of `generate_c_source`. So everything else that
shapes the C code must stay in this file, or a stale library could be loaded.
"""

import casadi

from .program import Loop

# How an input is read: one value serves all rows, row i reads value i, or row i reads the value at positions[i].
SINGLE, DIRECT, GATHERED = "single", "direct", "gathered"

# Declaring glibc's vector functions here, and not through -ffast-math, keeps NaN and infinity as IEEE 754 has them.
_PRELUDE = """
#include <math.h>
#ifdef VECTOR_MATH
#define VECTOR __attribute__((simd("notinbranch"), const))
VECTOR double exp(double); VECTOR double log(double); VECTOR double pow(double, double);
#endif
static inline double larger(double a, double b) { return (a > b) | (a != a) ? a : b; }
static inline double smaller(double a, double b) { return (a < b) | (a != a) ? a : b; }
#define fmax larger
#define fmin smaller
"""

# `run` handles rows `first` to `last` - 1. `single` holds the inputs that all rows share. `in` points to the values of
# each other input, followed by its positions if it is gathered. `out` points to the stored outputs and then the sums.
# `groups` gives each row's segment, or is null if there is one. Gathers and sums have loops of their own, over chunks
# small enough for the stack, so that the arithmetic between them vectorises.
_LOOP = """
#define CHUNK 256
__attribute__((flatten, visibility("default")))
void run(long long first, long long last, const double *single, void **in, double **out, const long long *groups) {{
    {declarations}
    long long group = groups ? groups[first] : 0;
    for (long long start = first; start < last; start += CHUNK) {{
        const long long n = last - start < CHUNK ? last - start : CHUNK;
        {gathers}
        #pragma GCC ivdep
        for (long long i = 0; i < n; i++) {{
            const double x[] = {{{inputs}}}, *arguments[] = {{x}};
            double y[{outputs}], *results[] = {{y}};
            casadi_f0(arguments, results, 0, 0, 0);
            {stores}
        }}
        {sums}
    }}
    {flush}
}}
"""
_EACH_ROW = "for (long long i = 0; i < n; i++)"


def _generate_row_function(loop: Loop) -> str:
    """Returns the C code of `casadi_f0`, which maps one row's inputs to its stored and then its summed outputs."""
    inputs = casadi.SX.sym("x", loop.input_count)
    registers = casadi.vertsplit(inputs)
    for opcode, arguments, _ in loop.instructions:
        operation = casadi.SX.unary if len(arguments) == 1 else casadi.SX.binary
        registers.append(operation(opcode, *(registers[argument] for argument in arguments)))
    outputs = casadi.densify(casadi.vertcat(*(registers[output] for output in (*loop.stored, *loop.summed))))
    generator = casadi.CodeGenerator("row", {"with_export": False})
    generator.add(casadi.Function("row", [inputs], [outputs]))
    return generator.dump()


def _generate_inputs(access_kinds: tuple[str, ...]) -> tuple[list[str], list[str], list[str]]:
    """Returns three lists of C fragments for a loop whose inputs are read as `access_kinds` says.

    The first list declares the inputs. The second copies each `GATHERED` input into a buffer. The third has an
    expression for each input's value in row `i` of a chunk.
    """
    declarations, gathers, values = [], [], []
    next_single = next_array = 0
    for k, kind in enumerate(access_kinds):
        if kind == SINGLE:
            declarations.append(f"const double x{k} = single[{next_single}];")
            next_single += 1
        else:
            declarations.append(f"const double *x{k} = in[{next_array}];")
            next_array += 1
        if kind == GATHERED:
            declarations.append(f"const long long *at{k} = in[{next_array}]; double g{k}[CHUNK];")
            gathers.append(f"g{k}[i] = x{k}[at{k}[start + i]];")
            next_array += 1
        values.append({SINGLE: f"x{k}", DIRECT: f"x{k}[start + i]", GATHERED: f"g{k}[i]"}[kind])
    return declarations, gathers, values


def generate_c_source(loop: Loop, access_kinds: tuple[str, ...], is_segmented: bool) -> str:
    """Returns a C file whose function `run` executes the loop on a range of rows.

    Args:
        loop: The instructions for one row.
        access_kinds: SINGLE, DIRECT or GATHERED for each input.
        is_segmented: Whether sums are taken by segment, and not over all rows.
    """
    declarations, gathers, inputs = _generate_inputs(access_kinds)
    output_count = len(loop.stored) + len(loop.summed)
    stored, summed = range(len(loop.stored)), range(len(loop.stored), output_count)
    declarations += [f"double *y{k} = out[{k}];" for k in range(output_count)]
    declarations += [f"double term{k}[CHUNK], sum{k} = 0;" for k in summed]
    stores = [f"y{k}[start + i] = y[{k}];" for k in stored] + [f"term{k}[i] = y[{k}];" for k in summed]
    flush = " ".join(f"y{k}[group] += sum{k}; sum{k} = 0;" for k in summed)
    add = " ".join(f"sum{k} += term{k}[i];" for k in summed)
    if is_segmented:
        # A segment's rows tend to stand together, so its sum stays in a register until the segment changes.
        sums = f"{_EACH_ROW} {{ if (groups[start + i] != group) {{ {flush} group = groups[start + i]; }} {add} }}"
    else:
        sums = f"\n#pragma omp simd reduction(+:{','.join(f'sum{k}' for k in summed)})\n{_EACH_ROW} {{ {add} }}"
    run_function = _LOOP.format(
        declarations="\n    ".join(declarations),
        gathers=f"{_EACH_ROW} {{ {' '.join(gathers)} }}",
        inputs=", ".join(inputs),
        outputs=output_count,
        stores=" ".join(stores),
        sums=sums if summed else "",
        flush=flush,
    )
    return _PRELUDE + _generate_row_function(loop) + run_function
