"""From terms and a table to variables: columns, factors, the functions of a formula, and the rows used."""
