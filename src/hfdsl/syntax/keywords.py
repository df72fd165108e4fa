"""The keywords of the language, with the explanations that the editor shows for them."""

# No name may be one of these. The terminal `NAME` of the grammar excludes the same words.
RESERVED_WORDS = {
    "model": '`model "Title"`, or `model "Title" extends "base.hfm", "another.hfm"`',
    "data": '`data firms = "firms.csv" where sales > 0` names a table',
    "set": "`set firm[f, g] in sector = rows(firms)` declares a set and its index letters",
    "param": '`param gamma = 10 in (1, inf) "what it is"` declares what is known before solving',
    "wedge": '`wedge tau[f] = 0` declares a parameter whose written value is "no distortion"',
    "var": "`var p[f], Y > 0` declares unknowns",
    "let": "`let share[f] = ...` names an expression",
    "function": "`function utility(c, gamma) = c^(1 - gamma) / (1 - gamma)`",
    "report": "`report gain = ...` is computed after solving, in every scenario",
    "market": (
        '`market goods { ... }` holds a demand or supply system. `market goods extends "blocks/ces"` borrows one'
    ),
    "maximize": "`maximize profit[f] = ... over y[f] { constraints }` stands for its first-order conditions",
    "calibrate": "`calibrate { free a[f]; match ... }` fits as many values as it has matches",
    "estimate": "`estimate { free mu; likelihood ... }` fits parameters, and gives their standard errors",
    "scenario": "`scenario reform { gamma = 8 }` changes the baseline, and solves again without refitting",
    "sells": "`sells y[f] at p[f]` names a market's quantity and price",
    "buys": "`buys l[f] at w[f]` names a market's quantity and price",
    "conduct": "`conduct cournot` says what a firm holds fixed while it moves",
    "without": "`without tau` restores a wedge's written value, and `without wedges` all of them",
    "for": "`sum(x[g] for g in s)` runs over a set",
    "in": "`for f in firm` names a set, and `in (0, 1)` a domain",
    "if": "`a if condition else b` chooses. A closing `if` limits a statement to part of a set",
    "else": "`a if condition else b`",
    "and": "Both conditions hold",
    "or": "Either condition holds",
    "not": "The condition does not hold",
    "perp": "`x >= 0 perp a >= b`: both hold, and at least one with equality",
    "inf": "Infinity",
    "baseline": "`baseline.Y` reads the model as solved after its fitting blocks",
}
# The words that may follow `conduct`. The checker accepts each word listed here. `hfdsl.derive.markets.conduct` lists
# what else a new one needs.
CONDUCTS = {
    "cournot": "A firm holds its rivals' quantities fixed",
    "bertrand": "A firm holds its rivals' prices fixed",
    "monopolistic": "A firm holds the market's aggregates fixed",
    "competitive": "A firm holds its own price fixed",
}
# Under these a firm foresees how the whole market responds. Only these take an owner after `by`, and in a continuum
# they reduce to monopolistic conduct.
STRATEGIC_CONDUCTS = ("cournot", "bertrand")
# The strategic conducts under which rivals hold their prices. Under the others they hold their quantities.
PRICE_CONDUCTS = ("bertrand",)
# The words that may follow the name of a data file. Each is a field of `hfdsl.model.ir.file_options.FileOptions`.
FILE_OPTION_WORDS = {
    "member": '`member "firms.csv"` picks a file in an archive, or an object in a file of R or MATLAB',
    "sheet": '`sheet "Firms"` picks a worksheet',
    "encoding": '`encoding "cp1251"` names the code page of the text',
    "separator": '`separator ";"`, `separator "tab"` or `separator "space"` says what stands between the fields',
    "header": "`header 3` or `header 3, 4` says which rows hold the titles, and `header 0` that none does",
    "skip": "`skip 2` leaves out that row of the file, such as a row of units below the header",
    "footer": "`footer 2` leaves out the last two rows",
    "keys": '`keys 1, 2` or `keys "country", "sector"` says which columns name the rows of a wide table',
    "decimal": '`decimal ","` names the decimal mark',
    "missing": '`missing "n.s.", "-99"` lists the marks of a missing value',
    "flags": '`flags "p", "e"` lists the marks to drop where they stand beside a number',
    "text": '`text "zip"` keeps these columns as text',
    "labels": '`labels "industry"` reads these columns as their value labels or dates',
    "codes": '`codes "industry"` reads these columns as the stored numbers',
    "years": '`years "date"` reads these columns of dates as calendar years',
}
# These are keywords only where the grammar expects them, and ordinary names anywhere else.
CONTEXTUAL_WORDS = (
    "as", "at", "by", "continuum", "count", "entry", "extends", "free", "from", "like", "likelihood", "mass", "match",
    "moments", "multiplier", "over", "plus", "start", "where", "within", *FILE_OPTION_WORDS,
)  # fmt: skip
