"""Figures printed in the online appendix of Edmond, Midrigan and Xu (2015), as text, which keeps their digits.

A table is a line for each result, with its name in the models and then a figure for each column; `.` is a blank.
"""


def table(text):
    return {name: figures for name, *figures in map(str.split, text.strip().splitlines())}


# The benchmark column.
A6 = table("""
inverse_hh_mean 4.30
inverse_hh_p10 1.70
inverse_hh_p50 3.79
inverse_hh_p90 7.66
top_share_mean 0.46
top_share_p10 0.24
top_share_p50 0.41
top_share_p90 0.75
share_mean 0.05
share_p50 0.005
share_p75 0.03
share_p95 0.27
share_p99 0.59
share_sd 0.12
producers_p10 3
producers_p50 16
producers_p90 47
sector_sales_top1 0.21
sector_sales_top5 0.32
sector_wages_top1 0.22
sector_wages_top5 0.33
producer_sales_top1 0.33
producer_sales_top5 0.61
producer_wages_top1 0.31
producer_wages_top5 0.57
imports_on_sales 0.55
import_dispersion 0.26
intraindustry_trade 0.45
penetration_on_hh 0.14
""")

# Benchmark, alternative, labor wedges, tariffs, Bertrand, low and high gamma, no fixed costs, Gaussian, counts,
# 5-digit.
A7 = table("""
autarky.tfp_loss      9.0  9.1  8.8  9.0  4.6  4.9  11.3 8.9  9.8  10.4 6.8
tfp_loss              7.0  6.7  6.8  6.9  2.1  2.3  9.9  6.9  7.2  7.8  6.2
gains                 12.4 12.0 12.2 14.6 13.8 16.6 11.8 11.8 11.6 26.6 12.3
procompetitive_gains  2.0  2.4  2.0  2.0  2.5  2.7  1.4  2.0  2.6  2.6  0.5
trade_elasticity      4.00 4.00 4.00 4.00 4.00 3.59 4.00 4.00 4.00 2.99 4.00
import_share          0.38 0.38 0.38 0.38 0.38 0.38 0.38 0.38 0.38 0.38 0.38
exporter_share        0.25 0.25 0.25 0.25 0.25 0.25 0.25 1.00 0.25 0.25 0.25
labor_share_ratio     1.16 1.17 1.35 1.17 1.09 1.07 1.23 1.19 1.20 1.16 1.14
aggregate_markup      1.31 1.31 1.30 1.34 1.21 1.37 1.32 1.31 1.34 1.31 1.27
markup_p75_p50        1.02 1.01 1.01 1.03 1.00 1.02 1.00 1.00 1.01 1.02 1.00
markup_p90_p50        1.09 1.05 1.05 1.11 1.01 1.05 1.09 1.00 1.06 1.08 1.02
markup_p95_p50        1.18 1.12 1.12 1.17 1.04 1.10 1.20 1.00 1.13 1.15 1.06
markup_p99_p50        1.51 1.39 1.38 1.44 1.21 1.28 1.57 1.03 1.42 1.45 1.22
sector_markup_p75_p50 1.08 1.08 1.08 1.09 1.06 1.06 1.09 1.08 1.08 1.07 1.05
sector_markup_p90_p50 1.24 1.23 1.23 1.23 1.18 1.18 1.28 1.24 1.23 1.19 1.16
sector_markup_p95_p50 1.42 1.43 1.43 1.44 1.31 1.53 1.38 1.43 1.42 1.31 1.27
sector_markup_p99_p50 1.71 1.67 1.68 1.73 1.78 1.60 1.88 1.71 1.58 1.61 1.54
""")

# Autarky, rho = 1 and rho = 0, for N = 1, 2, 10 and 20. Exact figures, such as 0 and 0.5, have their row's digits.
A8_A = table("""
tfp_loss                 0.0  0.0  16.4  0.0  0.0  0.9   0.0  0.0  0.02  0.0  0.0  0.004
import_share             0.00 0.50 0.50  0.00 0.50 0.50  0.00 0.50 0.50  0.00 0.50 0.50
exporter_share           0.00 1.00 1.00  0.00 1.00 1.00  0.00 1.00 1.00  0.00 1.00 1.00
trade_elasticity         .    1.32 0.57  .    2.85 0.63  .    6.83 0.71  .    7.97 0.66
aggregate_markup         5.25 1.83 3.48  1.83 1.38 1.76  1.20 1.15 1.20  1.15 1.13 1.15
domestic_markup          5.25 1.83 3.48  1.83 1.38 1.76  1.20 1.15 1.20  1.15 1.13 1.15
import_markup            .    1.83 3.48  .    1.38 1.76  .    1.15 1.20  .    1.13 1.15
markup_dispersion        0.00 0.00 0.59  0.00 0.00 0.22  0.00 0.00 0.04  0.00 0.00 0.02
sector_markup_dispersion 0.00 0.00 0.00  0.00 0.00 0.00  0.00 0.00 0.00  0.00 0.00 0.00
""")
A8_B = table("""
tfp_loss                 0.0  4.6  15.9  4.25 6.73 6.01  8.0  7.8  8.3   7.4  7.1  10.5
import_share             0.00 0.50 0.50  0.00 0.50 0.50  0.00 0.50 0.50  0.00 0.50 0.50
exporter_share           0.00 1.00 1.00  0.00 1.00 1.00  0.00 1.00 1.00  0.00 1.00 1.00
trade_elasticity         .    1.29 0.55  .    2.60 0.63  .    4.33 0.65  .    4.67 0.65
aggregate_markup         5.25 1.88 3.55  1.87 1.47 1.81  1.33 1.31 1.34  1.30 1.28 1.35
domestic_markup          5.25 1.88 3.55  1.87 1.47 1.81  1.33 1.31 1.34  1.30 1.28 1.35
import_markup            .    1.88 3.55  .    1.47 1.81  .    1.31 1.34  .    1.28 1.35
markup_dispersion        0.00 0.14 0.59  0.13 0.14 0.24  0.11 0.08 0.09  0.08 0.06 0.06
sector_markup_dispersion 0.00 0.00 0.00  0.06 0.09 0.12  0.11 0.11 0.11  0.12 0.12 0.12
""")

# The columns are the set `case` of trade/transition.
A9 = table("""
tfp_change             10.4 12.4 12.4 12.4 12.4 12.4 12.4
markup_change          0.0  0.0  -2.9 -2.9 -2.9 -2.9 -2.9
consumption_change     15.7 18.6 19.5 20.7 21.3 21.8 23.0
capital_change         15.7 18.6 23.0 24.2 24.8 25.4 26.6
output_change          15.7 18.6 20.1 21.3 21.9 22.5 23.7
labor_change           0.0  0.0  0.0  1.2  1.8  2.4  3.6
welfare                14.5 17.0 18.0 18.1 18.1 18.2 18.4
procompetitive_welfare 0.0  2.4  3.5  3.6  3.6  3.7  3.9
""")

# Table A10. Where it rounds to the benchmark's value, the model keeps the unrounded one.
A10 = {
    "equal": {"foreign_labor": 1, "tau": 1.1285},
    "L* = 2": {"foreign_labor": 2, "tau": 1.245},
    "L* = 10": {"foreign_labor": 10, "tau": 1.5, "rho": 0.96},
    "A* = 2": {"foreign_labor": 1, "foreign_productivity": 2,
               "gamma": 10.3, "theta": 1.23, "fx": 0.25, "tau": 1.132, "rho": 0.86},
    "A* = 10": {"foreign_labor": 1, "foreign_productivity": 10,
               "gamma": 10.3, "theta": 1.23, "fx": 0.3, "tau": 2.66, "rho": 0.6},
}  # fmt: skip

# Home and foreign, for each experiment of A10.
A12 = table("""
autarky.tfp_loss        9.0  9.0   9.0  9.0   9.0  9.0   9.0  9.0   9.0  9.0
tfp_loss                7.0  7.0   7.3  6.8   7.1  7.5   7.4  7.0   7.5  8.6
gains                   12.4 12.4  12.0 6.5   12.0 2.2   15.3 8.1   31.9 5.6
procompetitive_gains    2.0  2.0   1.7  2.1   1.9  1.4   1.5  1.8   1.5  0.4
trade_elasticity        4.00 4.00  4.00 4.19  4.00 4.30  4.00 3.12  4.00 1.30
import_share            0.38 0.38  0.38 0.21  0.38 0.05  0.38 0.21  0.38 0.07
exporter_share          0.25 0.25  0.25 0.11  0.25 0.05  0.25 0.10  0.25 0.03
relative_real_wage      1.00 1.00  1.00 0.94  1.00 0.89  1.00 1.85  1.00 7.66
labor_share_ratio       1.16 1.16  1.16 1.17  1.16 1.18  1.16 1.18  1.17 1.19
aggregate_markup        1.31 1.31  1.31 1.32  1.31 1.33  1.32 1.33  1.34 1.35
markup_ratio[75]        1.02 1.02  1.02 1.01  1.02 1.01  1.02 1.01  1.01 1.01
markup_ratio[90]        1.09 1.09  1.09 1.05  1.09 1.05  1.09 1.05  1.06 1.06
markup_ratio[95]        1.18 1.18  1.18 1.13  1.18 1.14  1.18 1.13  1.14 1.14
markup_ratio[99]        1.51 1.51  1.51 1.42  1.51 1.44  1.51 1.42  1.43 1.45
sector_markup_ratio[75] 1.08 1.08  1.08 1.09  1.09 1.10  1.18 1.11  2.14 1.10
sector_markup_ratio[90] 1.24 1.24  1.25 1.24  1.27 1.29  1.45 1.24  3.45 1.26
sector_markup_ratio[95] 1.42 1.42  1.41 1.47  1.38 1.62  1.56 1.36  3.79 1.45
sector_markup_ratio[99] 1.71 1.71  1.69 1.76  1.71 2.07  2.02 1.84  5.07 4.12
""")

# One type, nine types, and collusion in 15, 25, 35 and 50% of sectors. The last four rows are not in the table:
# two are the targets of the appendix's calibration, and two have no printed figure.
A15 = table("""
autarky.tfp_loss      3.6  3.4  9.1  9.0  10.2 7.8
tfp_loss              1.9  2.2  4.9  4.6  5.1  5.0
gains                 6.3  6.9  12.5 11.6 8.1  9.6
procompetitive_gains  1.7  1.2  4.2  4.3  5.2  2.8
autarky.entrants      191  187  136  162  176  114
entrants              176  168  140  160  171  110
sector_markup_p75_p50 1.03 1.08 1.05 1.09 1.06 1.06
sector_markup_p90_p50 1.05 1.14 1.17 1.22 1.14 1.14
sector_markup_p95_p50 1.07 1.17 1.26 1.31 1.20 1.19
sector_markup_p99_p50 1.09 1.23 1.48 1.56 1.36 1.35
import_share          0.38 0.38 0.38 0.38 0.38 0.38
trade_elasticity      4.00 4.00 4.00 4.00 4.00 4.00
autarky.empty_markets .    .    .    .    .    .
empty_markets         .    .    .    .    .    .
""")

# The benchmark's parameters, unrounded as in the authors' replication package, and the moments that they were fitted
# to.
FIT = table("""
tau 1.1285
fx 0.2025
import_share 0.376
exporter_share 0.25
""")
