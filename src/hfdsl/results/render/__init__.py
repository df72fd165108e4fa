"""Shows results to people: tables, figures and the HTML report."""
