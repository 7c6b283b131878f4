"""How fields are drawn: random words, tables, boxes of cells and devices."""
