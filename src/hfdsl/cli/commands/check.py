"""The command `hfdsl check`."""

from hfdsl.cli.options import ModelOptions
from hfdsl.errors import pluralize
from hfdsl.support.progress import progress_display


def command(options: ModelOptions) -> None:
    """Look for errors in the model and its data.

    Solves nothing. Counts each table's rows, each set's elements, the equations and the unknowns.
    """
    job, loaded = options.build_job(), options.load()
    with progress_display() as progress:
        progress.show_activity("Deriving the equations and reading the data")
        study = loaded.build_study(job)
        study.scenarios.derive(study.scenarios)
    from hfdsl.data.economy.accounts import count_table_rows
    from hfdsl.study import inspection

    inspection.check_without_solving(study)
    economy = study.declared
    print(f"{economy.model.title or options.model}: no errors")
    for rows in count_table_rows(economy, study.scenarios):
        fates = f"{rows.filtered_out:,} filtered out, {rows.matched:,} matched, {rows.unmatched:,} unmatched"
        print(f"  table {rows.name}: {pluralize(rows.read, 'row')} read, {fates}", *rows.joins, sep="\n    ")
    for name in (name for name in economy.model.sets if name.isidentifier()):
        print(f"  set {name}: {pluralize(len(economy.elements(name)), 'element')}")
    print(f"  {pluralize(study.equation_count, 'equation')}, {pluralize(study.equation_count, 'unknown')}")
    for calibration, size in study.fitted_sizes.items():
        matches, freed = pluralize(size, "match", "matches"), pluralize(size, "freed value")
        print(f"  {calibration.origin.label} adds {matches} and {freed}")
    print(f"  scenarios: {', '.join(study.scenarios)}")
    for note in study.notes:
        print(f"Note: {note}")
