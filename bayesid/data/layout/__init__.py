"""Finding the table among the other things that text files and worksheets hold.

A file may have titles, units, settings at the side and summaries at the foot, and none of those may be taken
for a *sample*, a row of measurements. `finder.find_table` turns a `Sheet` into `Contents` by these steps:

    sheet.py      `Sheet`: rows of cells, each a value (a number or a date), a gap or a word
    header.py     the row that names the columns
    profile.py    `RowProfile`: what an ordinary row is like; `Edge`: the rows at one end of the table
    borders.py    `Borders`: the first and the last sample, by the words around them and by keeping step
    body.py       `Body`: one pass over the rows between, which keeps the wanted cells
    suspects.py   rows of bare numbers at the ends that may be a count, a rate or a mean
    remarks.py    `Remarks`: what the user is told of lines that are left out or in doubt

An *index* is a row's position in the sheet and a *place* is a column's, both from 0. A row *keeps step* if it
continues a counter or the time. Where the evidence is not enough, the row is reported and `data.skip` decides.
The thresholds are `LAYOUT` in policy.py and `SUSPECTS` in suspects.py.
"""
