"""Writes a loop in C: CasADi generates one row's function, and the code around it runs over the rows.

The source holds operations and register numbers alone. No name, text or value of a model reaches it.
"""

from __future__ import annotations

import casadi

from .program import Loop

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


def _row_function(loop: Loop) -> str:
    inputs = casadi.SX.sym("x", loop.inputs)
    registers = casadi.vertsplit(inputs)
    for code, arguments, _ in loop.steps:
        operation = casadi.SX.unary if len(arguments) == 1 else casadi.SX.binary
        registers.append(operation(code, *(registers[at] for at in arguments)))
    outputs = casadi.densify(casadi.vertcat(*(registers[at] for at in (*loop.stored, *loop.summed))))
    generator = casadi.CodeGenerator("row", {"with_export": False})
    generator.add(casadi.Function("row", [inputs], [outputs]))
    return generator.dump()


def c_source(loop: Loop, kinds: tuple[str, ...], grouped: bool) -> str:
    """`single` holds the inputs that all rows share. `in` has each other's values, and then its places if it is gathered."""
    declarations, gathers, inputs, singles, arrays = [], [], [], 0, 0
    for at, kind in enumerate(kinds):
        if kind == SINGLE:
            declarations.append(f"const double x{at} = single[{singles}];")
        else:
            declarations.append(f"const double *x{at} = in[{arrays}];")
        if kind == GATHERED:
            declarations.append(f"const long long *at{at} = in[{arrays + 1}]; double g{at}[CHUNK];")
            gathers.append(f"g{at}[i] = x{at}[at{at}[start + i]];")
        inputs.append({SINGLE: f"x{at}", DIRECT: f"x{at}[start + i]", GATHERED: f"g{at}[i]"}[kind])
        singles, arrays = singles + (kind == SINGLE), arrays + (kind != SINGLE) + (kind == GATHERED)
    stored, summed = range(len(loop.stored)), range(len(loop.stored), len(loop.stored) + len(loop.summed))
    declarations += [f"double *y{at} = out[{at}];" for at in (*stored, *summed)]
    declarations += [f"double term{at}[CHUNK], sum{at} = 0;" for at in summed]
    flush = " ".join(f"y{at}[group] += sum{at}; sum{at} = 0;" for at in summed)
    add, each = " ".join(f"sum{at} += term{at}[i];" for at in summed), "for (long long i = 0; i < n; i++)"
    if grouped:
        # A group's rows tend to stand together, so its sum stays in a register until the group changes.
        sums = f"{each} {{ if (groups[start + i] != group) {{ {flush} group = groups[start + i]; }} {add} }}"
    else:
        sums = f"\n#pragma omp simd reduction(+:{','.join(f'sum{at}' for at in summed)})\n{each} {{ {add} }}"
    return (
        _PRELUDE
        + _row_function(loop)
        + _LOOP.format(
            declarations="\n    ".join(declarations),
            gathers=f"{each} {{ {' '.join(gathers)} }}",
            inputs=", ".join(inputs),
            outputs=len(stored) + len(summed),
            stores=" ".join(
                [*(f"y{k}[start + i] = y[{k}];" for k in stored), *(f"term{k}[i] = y[{k}];" for k in summed)]
            ),
            sums=sums if summed else "",
            flush=flush,
        )
    )
